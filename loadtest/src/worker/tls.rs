//! TLS for a worker's connections. After the server's first answer a session keeps only its keys, as the server's
//! compact sessions do, since a million of rustls's connections would not fit in memory beside the server.

#[expect(
    dead_code,
    unused_imports,
    reason = "a device does not answer the end of input, nor leave its process"
)]
#[path = "../../../src/wire/tls/compact/mod.rs"]
mod compact;

use std::io::{self, Read, Write};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, Side};

use self::compact::{CONTENT_BYTES_MAX, Compact, PeerState, Records, SessionError, TrafficSecrets};
use crate::control::TlsTrust;

pub type Client = (Arc<ClientConfig>, ServerName<'static>);

pub fn configure(TlsTrust { name, roots }: &TlsTrust) -> Result<Client> {
    let certificates = match roots {
        Some(file) => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .map_err(|error| anyhow!("cannot read {}: {error}; give --ca a PEM file", file.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut store = RootCertStore::empty();
    if store.add_parsable_certificates(certificates).0 == 0 {
        bail!("there is no certificate to trust; give --ca a PEM file that has one");
    }
    let mut config =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| anyhow!("cannot set up TLS: {error}"))?
            .with_root_certificates(store)
            .with_no_client_auth();
    // Real devices share no sessions, so each must cost the server a whole handshake.
    config.resumption = rustls::client::Resumption::disabled();
    let name = name.clone().try_into().map_err(|_| anyhow!("{name} is no TLS name; correct --target"))?;
    Ok((config.into(), name))
}

pub struct Session {
    /// `None` after a failure.
    state: Option<State>,
    /// The start of a record.
    partial: Vec<u8>,
}

#[expect(clippy::large_enum_variant, reason = "nearly every session is compact, and is in a box already")]
enum State {
    Rustls(Box<ClientConnection>, Arc<TrafficSecrets>),
    Compact(Compact),
}

impl Session {
    pub fn new((config, name): &Client, unsent: &mut Vec<u8>) -> io::Result<Self> {
        let (mut config, secrets) = (ClientConfig::clone(config), Arc::<TrafficSecrets>::default());
        (config.enable_secret_extraction, config.key_log) = (true, secrets.clone());
        let mut connection = ClientConnection::new(config.into(), name.clone()).map_err(io::Error::other)?;
        connection.set_buffer_limit(None);
        take_output(&mut connection, unsent)?;
        Ok(Self { state: Some(State::Rustls(connection.into(), secrets)), partial: Vec::new() })
    }

    pub fn seal(&mut self, plain: &[u8], unsent: &mut Vec<u8>) -> io::Result<()> {
        match self.state.as_mut().ok_or_else(|| failure(SessionError))? {
            State::Rustls(connection, _) => {
                connection.writer().write_all(plain)?;
                take_output(connection, unsent)
            }
            State::Compact(session) => {
                let mut records = Records { incoming: Vec::new(), outgoing: std::mem::take(unsent) };
                let outcome = session.seal(&mut records, plain, false);
                *unsent = records.outgoing;
                outcome.map_err(failure)
            }
        }
    }

    pub fn open(&mut self, bytes: &[u8], plain: &mut Vec<u8>, unsent: &mut Vec<u8>) -> io::Result<()> {
        let mut records = Records { incoming: std::mem::take(&mut self.partial), outgoing: Vec::new() };
        records.incoming.extend_from_slice(bytes);
        let (state, plain_before) = (self.state.take().ok_or_else(|| failure(SessionError))?, plain.len());
        self.state = Some(match state {
            State::Compact(mut session) => {
                let _: PeerState = session.open(&mut records, plain).map_err(failure)?;
                State::Compact(session)
            }
            State::Rustls(mut connection, secrets) => {
                // rustls is given only whole records, so that it holds no part of one when it is dropped.
                let whole = whole_records(&records.incoming);
                let is_open = decrypt(&mut connection, &records.incoming[..whole], plain)?;
                records.incoming.drain(..whole);
                take_output(&mut connection, unsent)?;
                // A server's tickets come before its first answer.
                if is_open && plain.len() > plain_before {
                    State::Compact(compact(*connection, &secrets)?)
                } else {
                    State::Rustls(connection, secrets)
                }
            }
        });
        unsent.append(&mut records.outgoing);
        if !records.incoming.is_empty() {
            self.partial = records.incoming;
        }
        Ok(())
    }
}

fn compact(connection: ClientConnection, secrets: &TrafficSecrets) -> io::Result<Compact> {
    let suite = connection.negotiated_cipher_suite().ok_or_else(|| failure(SessionError))?;
    let extracted = connection.dangerous_extract_secrets().map_err(io::Error::other)?;
    Compact::new(Side::Client, suite, extracted, secrets, CONTENT_BYTES_MAX).map_err(failure)
}

fn whole_records(bytes: &[u8]) -> usize {
    let mut end = 0;
    while let Some(&[_, _, _, high, low]) = bytes[end..].first_chunk() {
        let next = end + 5 + usize::from(u16::from_be_bytes([high, low]));
        if next > bytes.len() {
            // What is not TLS at all goes to rustls too, which says so.
            return if bytes[end + 1] == 3 { end } else { bytes.len() };
        }
        end = next;
    }
    end
}

/// Returns whether the session is still open.
fn decrypt(connection: &mut ClientConnection, mut records: &[u8], plain: &mut Vec<u8>) -> io::Result<bool> {
    let mut is_open = true;
    while !records.is_empty() && connection.read_tls(&mut records)? > 0 {
        let state = connection.process_new_packets().map_err(io::Error::other)?;
        let start = plain.len();
        plain.resize(start + state.plaintext_bytes_to_read(), 0);
        connection.reader().read_exact(&mut plain[start..])?;
        is_open = !state.peer_has_closed();
    }
    Ok(is_open)
}

fn take_output(connection: &mut ClientConnection, unsent: &mut Vec<u8>) -> io::Result<()> {
    while connection.wants_write() {
        connection.write_tls(unsent)?;
    }
    Ok(())
}

fn failure(SessionError: SessionError) -> io::Error {
    io::Error::other("the server sent a bad TLS record, or a fatal alert")
}
