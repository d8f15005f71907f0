//! TLS 1.2 and 1.3 on rustls's unbuffered connection, which holds no buffer of its own while idle.
//! All use of that interface is in this file, since rustls 0.24 changes it.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{
    ClientHello, NoServerSessionStorage, ResolvesServerCert, ServerConnectionData,
    UnbufferedServerConnection, WebPkiClientVerifier,
};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, InsufficientSizeError, UnbufferedStatus,
};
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

/// A connection's ciphertext in transit. It lives beside the connection, and only while not empty.
#[derive(Default)]
pub struct Records {
    pub incoming: Vec<u8>,
    pub outgoing: Vec<u8>,
}

pub enum Peer {
    Open,
    /// It sent `close_notify`.
    Closed,
}

/// The session cannot go on. Any alert that says why is in [`Records::outgoing`].
pub struct Broken;

pub struct Session(UnbufferedServerConnection);

impl Session {
    pub fn new(config: Arc<ServerConfig>) -> Result<Self, Broken> {
        UnbufferedServerConnection::new(config).map(Self).map_err(|_| Broken)
    }

    pub fn is_handshaking(&self) -> bool {
        self.0.is_handshaking()
    }

    /// Appends to `plain` the content of every whole record that has come in.
    pub fn open(&mut self, records: &mut Records, plain: &mut Vec<u8>) -> Result<Peer, Broken> {
        let mut peer = Peer::Open;
        let mut taken = 0;
        let outcome = loop {
            let UnbufferedStatus { discard, state } =
                self.0.process_tls_records(&mut records.incoming[taken..]);
            taken += discard;
            match state {
                Ok(ConnectionState::ReadTraffic(mut traffic)) => {
                    while let Some(Ok(record)) = traffic.next_record() {
                        taken += record.discard;
                        plain.extend_from_slice(record.payload);
                    }
                }
                Ok(ConnectionState::EncodeTlsData(data)) => encode(data, &mut records.outgoing),
                Ok(ConnectionState::TransmitTlsData(data)) => data.done(),
                Ok(ConnectionState::PeerClosed | ConnectionState::Closed) => {
                    peer = Peer::Closed;
                    break Ok(());
                }
                Ok(ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_)) => break Ok(()),
                _ => break Err(Broken),
            }
        };
        if outcome.is_err() && self.0.wants_write() {
            let alert = self.0.process_tls_records(&mut records.incoming[taken..]).state;
            if let Ok(ConnectionState::EncodeTlsData(alert)) = alert {
                encode(alert, &mut records.outgoing);
            }
        }
        records.incoming.drain(..taken);
        outcome.map(|()| peer)
    }

    /// Encrypts `plain`, followed by `close_notify` if it is the `last` that will be sent.
    pub fn seal(&mut self, records: &mut Records, plain: &[u8], last: bool) -> Result<(), Broken> {
        let Records { incoming, outgoing } = records;
        loop {
            // `open` has taken every whole record, so this discards nothing.
            match self.0.process_tls_records(incoming).state {
                Ok(ConnectionState::EncodeTlsData(data)) => encode(data, outgoing),
                Ok(ConnectionState::TransmitTlsData(data)) => data.done(),
                Ok(ConnectionState::WriteTraffic(mut traffic)) => {
                    encrypt(outgoing, plain.len() + 64, |room| traffic.encrypt(plain, room))?;
                    return if last {
                        encrypt(outgoing, 64, |room| traffic.queue_close_notify(room))
                    } else {
                        Ok(())
                    };
                }
                _ => return Err(Broken),
            }
        }
    }
}

fn encode(mut data: EncodeTlsData<ServerConnectionData>, out: &mut Vec<u8>) {
    if let Err(EncodeError::InsufficientSize(InsufficientSizeError { required_size })) = data.encode(&mut [])
    {
        let start = out.len();
        out.resize(start + required_size, 0);
        let written = data.encode(&mut out[start..]).unwrap_or(0);
        out.truncate(start + written);
    }
}

/// Gives `write` room at the end of `out`: first a guess, then what it asks for.
fn encrypt(
    out: &mut Vec<u8>,
    mut room: usize,
    mut write: impl FnMut(&mut [u8]) -> Result<usize, EncryptError>,
) -> Result<(), Broken> {
    let start = out.len();
    loop {
        out.resize(start + room, 0);
        let written = write(&mut out[start..]);
        out.truncate(start + written.as_ref().map_or(0, |size| *size));
        match written {
            Ok(_) => return Ok(()),
            Err(EncryptError::InsufficientSize(needed)) if needed.required_size > room => {
                room = needed.required_size
            }
            Err(_) => return Err(Broken),
        }
    }
}
