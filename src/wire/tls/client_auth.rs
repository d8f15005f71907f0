//! Authenticates devices by client certificates from several CAs, on a port that other clients use too.
//!
//! The handshake proves only that the client has its certificate's key. The chain is checked later, when the client
//! asks to be a device. So a sender's unrelated certificate does no harm, and a refused device is told why.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{SetupError, key_exchange, read_ca_certificates};
use crate::model::{Timestamp, sha256};

/// The largest chain that a client may present. A session holds the chain in memory, whether or not it is valid.
const CHAIN_BYTES_MAX: usize = 16 << 10;

/// Path building tries every order of the intermediates, which takes a second with a dozen made-up ones.
const INTERMEDIATES_MAX: usize = 3;

/// A client's certificates, with its own first.
pub type Chain<'a> = &'a [CertificateDer<'static>];

/// The CAs whose client certificates are trusted, each with an owner of type `T`, such as a fleet.
pub struct ClientAuthorities<T>(Vec<Authority<T>>);

struct Authority<T> {
    /// What a certificate from this CA admits a client to.
    owner: T,
    roots: Arc<RootCertStore>,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl<T> Default for ClientAuthorities<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy + PartialEq> ClientAuthorities<T> {
    /// Reads a file of CA certificates, given with the name of its setting.
    pub fn add(&mut self, owner: T, file: (&str, &Path)) -> Result<(), SetupError> {
        let roots = Arc::new(read_ca_certificates(file)?);
        let builder = WebPkiClientVerifier::builder_with_provider(roots.clone(), key_exchange::for_server());
        let verifier =
            builder.build().map_err(|error| SetupError::UnusableCa { setting: file.0.into(), error })?;
        self.0.push(Authority { owner, roots, verifier });
        Ok(())
    }

    /// Each CA certificate's owner, and a hash of its name, key and constraints.
    pub fn fingerprints(&self) -> Vec<(T, [u8; 32])> {
        let hash = |root: &TrustAnchor| {
            sha256(&[
                &root.subject,
                &root.subject_public_key_info,
                root.name_constraints.as_deref().unwrap_or_default(),
            ])
        };
        self.0.iter().flat_map(|ca| ca.roots.roots.iter().map(|root| (ca.owner, hash(root)))).collect()
    }

    /// The owners of the `earlier` fingerprints that are not trusted any more.
    pub fn distrusts(&self, earlier: &[(T, [u8; 32])]) -> Vec<T> {
        let kept = self.fingerprints();
        earlier.iter().filter(|old| !kept.contains(old)).map(|(owner, _)| *owner).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn roots(&self) -> impl Iterator<Item = &TrustAnchor<'_>> {
        self.0.iter().flat_map(|ca| &ca.roots.roots)
    }

    /// The owner of the first CA that validates the chain at the time `calendar`, and the leaf's common name.
    pub fn identify(&self, chain: Chain, calendar: Timestamp) -> Option<(T, String)> {
        let (leaf, intermediates) =
            chain.split_first().filter(|(_, rest)| rest.len() <= INTERMEDIATES_MAX)?;
        let now = UnixTime::since_unix_epoch(Duration::from_millis(calendar.0));
        let validates = |ca: &&Authority<T>| ca.verifier.verify_client_cert(leaf, intermediates, now).is_ok();
        let owner = self.0.iter().find(validates)?.owner;
        let (_, leaf) = X509Certificate::from_der(leaf).ok()?;
        // A certificate with two common names is ambiguous, and identifies nobody.
        let [name] = Vec::from_iter(leaf.subject().iter_common_name())[..] else { return None };
        Some((owner, name.as_str().ok()?.into()))
    }

    /// The verifier for a listener's handshakes. With no CA, it asks for no client certificate.
    pub(super) fn for_handshakes(&self) -> Arc<dyn ClientCertVerifier> {
        if self.is_empty() {
            return WebPkiClientVerifier::no_client_auth();
        }
        let subjects = self.0.iter().flat_map(|ca| ca.roots.subjects()).collect();
        Arc::new(AnyChain {
            subjects,
            algorithms: key_exchange::for_server().signature_verification_algorithms,
        })
    }
}

/// Accepts any chain whose private key the client has, or no chain.
#[derive(Debug)]
struct AnyChain {
    /// The CAs' names, sent as hints so that a browser offers its user no other certificate.
    subjects: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for AnyChain {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        rest: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let bytes: usize = rest.iter().chain([leaf]).map(|der| size_of::<CertificateDer>() + der.len()).sum();
        if bytes > CHAIN_BYTES_MAX {
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
