//! Reads certificates and keys, and makes rustls's settings from them.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::config::Tls;

/// Reads a certificate chain and its key, from the settings `<table>.cert` and `<table>.key`. The error names
/// the file at fault.
pub fn identity(table: &str, cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, String> {
    Ok(Arc::new(read_pair(table, cert, key)?.into()))
}

fn read_pair(table: &str, cert: &Path, key: &Path) -> Result<CertifiedKey, String> {
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let private = PrivateKeyDer::from_pem_file(key);
    let (cert, key) = (format!("{table}.cert {}", cert.display()), format!("{table}.key {}", key.display()));
    let chain = chain.map_err(|error| format!("cannot read {cert}: {error}"))?;
    if chain.is_empty() {
        return Err(format!("{cert} holds no certificate; give the chain in PEM"));
    }
    // The parser's errors can quote the file, so only one from the system is passed on.
    let private = private.map_err(|error| match error {
        rustls::pki_types::pem::Error::Io(error) => format!("cannot read {key}: {error}"),
        _ => format!("{key} holds no private key; give it in PEM, with no password"),
    })?;
    let pair = CertifiedKey::from_der(chain, private, &default_provider());
    pair.map_err(|error| format!("{key} does not serve {cert}: {error}"))
}

fn read_authority((setting, path): (&str, &Path)) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    let certificates = CertificateDer::pem_file_iter(path).into_iter().flatten().flatten();
    if roots.add_parsable_certificates(certificates).0 == 0 {
        return Err(format!("cannot read a certificate from {}; give {setting} a PEM file", path.display()));
    }
    Ok(roots)
}

/// `tls.cert` and `tls.key`, for all of a process's listeners. Each handshake takes the latest, with no lock.
/// The keys of session tickets are not replaced with it, so a renewal brings no storm of full handshakes.
#[derive(Debug, Default)]
pub struct Certificate(ArcSwapOption<CertifiedKey>);

/// A certificate that has been read and found good, and is not yet served.
pub struct Renewal<'a>(&'a Certificate, Option<Arc<CertifiedKey>>);

impl Certificate {
    /// The files are read for the first listener that needs them.
    pub fn server_config(self: &Arc<Self>, files: &Tls) -> Result<Arc<ServerConfig>, String> {
        if self.0.load().is_none() {
            self.0.store(Some(Self::read(files)?));
        }
        configure(self.clone(), None)
    }

    pub fn renewal(&self, files: &Tls) -> Result<Renewal<'_>, String> {
        Ok(Renewal(self, self.0.load().is_some().then(|| Self::read(files)).transpose()?))
    }

    fn read(Tls { cert, key, .. }: &Tls) -> Result<Arc<CertifiedKey>, String> {
        let missing = "a TLS listener needs a certificate: set tls.cert and tls.key to its PEM files";
        let (cert, key) = cert.as_ref().zip(key.as_ref()).ok_or(missing)?;
        read_pair("tls", cert, key).map(Arc::new)
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        self.0.load_full()
    }
}

impl Renewal<'_> {
    pub fn apply(self) {
        self.0.0.store(self.1);
    }
}

/// With an `authority`, a client may show a certificate from it, or none. Any other ends the handshake.
pub fn verifying_config(files: &Tls, authority: Option<(&str, &Path)>) -> Result<Arc<ServerConfig>, String> {
    configure(Arc::new(Certificate(Some(Certificate::read(files)?).into())), authority)
}

fn configure(
    certificate: Arc<Certificate>,
    authority: Option<(&str, &Path)>,
) -> Result<Arc<ServerConfig>, String> {
    let provider = Arc::new(default_provider());
    let verifier = match authority.map(read_authority).transpose()? {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(roots) => {
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            verifier.allow_unauthenticated().build().map_err(|error| error.to_string())?
        }
    };
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let mut config = builder.with_client_cert_verifier(verifier).with_cert_resolver(certificate);
    config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    // Tickets let a handset resume after sleep, at no cost in memory here.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ticketer = Ticketer::new().map_err(|error| error.to_string())?;
    config.send_tls13_tickets = 1;
    Ok(Arc::new(config))
}

/// Trusts the authority in a PEM file, given with the name of its setting, or else the system's. Those are
/// slow to read, so they are read only if TLS `is_used`.
pub fn client_config(authority: Option<(&str, &Path)>, is_used: bool) -> Result<ClientConfig, String> {
    let mut roots = authority.map_or(Ok(RootCertStore::empty()), read_authority)?;
    if authority.is_none() && is_used {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder =
        ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    Ok(builder.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth())
}
