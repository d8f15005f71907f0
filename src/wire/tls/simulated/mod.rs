//! rustls's client joined in memory to a [`Session`], for tests and the fuzzer. A thread has one pair at a time.

mod suites;

use std::io::{Read, Write};
use std::sync::{Arc, LazyLock};

use aws_lc_rs::signature::Ed25519KeyPair;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{kx_group, sign};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, ServerConfig, SignatureAlgorithm,
    SignatureScheme, SupportedCipherSuite,
};

pub use self::suites::{Opened, Shape};
use self::suites::{PLACEHOLDER, TAP};
use super::{PeerState, Records, Session, SessionError, key_exchange};

/// The records that a key may seal under [`Suite::limited`].
pub const LOWERED_LIMIT: u64 = 24;

/// One suite for each version and cipher that the server offers. The RSA suites protect records in the same ways.
pub static SUITES: LazyLock<Vec<Suite>> = LazyLock::new(|| {
    let offered = key_exchange::for_server().cipher_suites.clone().into_iter();
    offered
        .filter(|suite| suite.usable_for_signature_algorithm(SignatureAlgorithm::ED25519))
        .map(Suite::new)
        .collect()
});

pub struct Suite {
    pub is_tls13: bool,
    client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    /// The server's configuration, with [`LOWERED_LIMIT`].
    pub limited: Arc<ServerConfig>,
}

impl Suite {
    fn new(suite: SupportedCipherSuite) -> Self {
        let provider = |suite| {
            let (cipher_suites, kx_groups) = (vec![suite], vec![kx_group::X25519]);
            Arc::new(CryptoProvider { cipher_suites, kx_groups, ..(*key_exchange::for_client()).clone() })
        };
        let key = Ed25519KeyPair::generate().unwrap().to_pkcs8v1().unwrap();
        let key = sign::any_eddsa_type(&key.as_ref().into()).unwrap();
        let identity = Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![vec![0].into()], key)));
        let server = |suite: SupportedCipherSuite| {
            let builder = ServerConfig::builder_with_provider(provider(suite));
            let builder = builder.with_protocol_versions(&[suite.version()]).unwrap();
            let mut config = builder.with_no_client_auth().with_cert_resolver(identity.clone());
            config.enable_secret_extraction = true;
            Arc::new(config)
        };
        let builder = ClientConfig::builder_with_provider(provider(suites::tapped(suite)));
        let builder = builder.with_protocol_versions(&[suite.version()]).unwrap().dangerous();
        let mut client = builder.with_custom_certificate_verifier(Arc::new(AnyServer)).with_no_client_auth();
        client.resumption = rustls::client::Resumption::disabled();
        Self {
            is_tls13: suite.tls13().is_some(),
            client: client.into(),
            server: server(suite),
            limited: server(suites::limited(suite, LOWERED_LIMIT)),
        }
    }
}

pub struct Pair {
    pub client: ClientConnection,
    pub server: Session,
    pub records: Records,
    /// The content that each side has had from the other.
    pub client_got: Vec<u8>,
    pub server_got: Vec<u8>,
}

impl Pair {
    /// Connects a client to `server`, and completes the handshake.
    pub fn connect(suite: &Suite, server: Session) -> Self {
        TAP.take();
        let mut client =
            ClientConnection::new(suite.client.clone(), "localhost".try_into().unwrap()).unwrap();
        client.set_buffer_limit(None);
        let mut pair = Self {
            client,
            server,
            records: Records::default(),
            client_got: Vec::new(),
            server_got: Vec::new(),
        };
        while pair.server.is_handshaking() {
            pair.server_reads_all().unwrap();
            pair.client_reads().unwrap();
        }
        pair
    }

    /// A connected pair whose server is compact, with nothing in transit.
    pub fn compact(suite: &Suite, config: &Arc<ServerConfig>) -> Self {
        let mut pair = Self::connect(suite, Session::new(config.clone()));
        pair.server.seal_and_compact(&mut pair.records, b"welcome").unwrap();
        pair.client_reads().unwrap();
        assert!(pair.server.is_compact());
        assert_eq!(std::mem::take(&mut pair.client_got), b"welcome");
        pair
    }

    /// Sets the shape of every record that the client seals from now on.
    pub fn shape(&mut self, shape: Shape) {
        TAP.with_borrow_mut(|tap| tap.shape = shape);
    }

    pub fn client_writes(&mut self, content: &[u8]) {
        self.client.writer().write_all(content).unwrap();
    }

    /// Seals a record of any type and content with the client's key.
    pub fn client_makes_up(&mut self, kind: u8, content: &[u8]) {
        TAP.with_borrow_mut(|tap| tap.substitute = Some((kind, content.into())));
        self.client_writes(b"?");
    }

    /// Sends `message` as a KeyUpdate. The client switches to its next key, whatever the message holds.
    pub fn client_updates_key(&mut self, message: &[u8]) {
        TAP.with_borrow_mut(|tap| tap.substitute = Some((22, message.into())));
        self.client.refresh_traffic_keys().unwrap();
    }

    /// Takes what the client has to send.
    pub fn client_output(&mut self) -> Vec<u8> {
        let (mut written, mut output) = (Vec::new(), Vec::new());
        while self.client.wants_write() {
            self.client.write_tls(&mut written).unwrap();
        }
        let mut rest = &written[..];
        while let Some(&[kind, _, _, high, low]) = rest.first_chunk() {
            let record = rest.split_off(..5 + usize::from(u16::from_be_bytes([high, low]))).unwrap();
            match kind {
                PLACEHOLDER => output.extend(TAP.with_borrow_mut(|tap| tap.sealed.pop_front()).unwrap()),
                _ => output.extend(record),
            }
        }
        output
    }

    pub fn server_reads(&mut self, bytes: &[u8]) -> Result<PeerState, SessionError> {
        self.records.incoming.extend_from_slice(bytes);
        self.server.open(&mut self.records, &mut self.server_got)
    }

    pub fn server_reads_all(&mut self) -> Result<PeerState, SessionError> {
        let bytes = self.client_output();
        self.server_reads(&bytes)
    }

    /// Gives the client all that the server has sent, and returns the records that it opened. An alert is no error.
    pub fn client_reads(&mut self) -> Result<Vec<Opened>, Error> {
        let sent = std::mem::take(&mut self.records.outgoing);
        let mut unread = &sent[..];
        while !unread.is_empty() {
            assert_ne!(self.client.read_tls(&mut unread).unwrap(), 0, "records follow close_notify");
            match self.client.process_new_packets() {
                Ok(_) | Err(Error::AlertReceived(_)) => {
                    _ = self.client.reader().read_to_end(&mut self.client_got)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(TAP.with_borrow_mut(|tap| std::mem::take(&mut tap.opened)))
    }
}

#[derive(Debug)]
struct AnyServer;

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
