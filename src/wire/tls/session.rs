//! TLS 1.2 and 1.3 on rustls's unbuffered connection, which holds no buffer of its own while idle.
//! All use of that interface is in this file, since rustls 0.24 changes it.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, InsufficientSizeError, UnbufferedStatus,
};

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

    /// Empty if the client has shown none.
    pub fn client_chain(&self) -> super::Chain<'_> {
        self.0.peer_certificates().unwrap_or_default()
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
