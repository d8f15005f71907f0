//! TLS 1.2 and 1.3 on rustls's unbuffered connection, which holds no buffer of its own while idle.
//! All use of that interface is in this file, since rustls 0.24 changes it.

use std::sync::Arc;

use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, InsufficientSizeError, UnbufferedStatus,
};
use rustls::{HandshakeKind, ServerConfig, Side};

use super::compact::{Compact, EARLIER_UPDATES_MAX, PeerState, Records, SessionError, TrafficSecrets};
use super::tickets;

/// The size of a record's header, which rustls's `max_fragment_size` includes.
const HEADER_BYTES: usize = 5;

/// A KeyUpdate's record has at least this many bytes, and none is content.
const KEY_UPDATE_BYTES_MIN: usize = 27;

/// rustls leaves an unfinished handshake message in the input, with its records' headers and padding. The message may
/// have 64 KiB.
const UNREAD_BYTES_MAX: usize = 96 << 10;

pub struct Unbuffered {
    connection: UnbufferedServerConnection,
    /// `None` if the session cannot be made compact.
    secrets: Option<Arc<TrafficSecrets>>,
    content_bytes_max: usize,
    /// The bytes received that were not content. They bound the number of key updates, which rustls does not report.
    overhead_bytes: usize,
    /// Whether a record has been sealed since the handshake. If so, an unused key must come from a key update.
    has_sealed: bool,
}

impl Unbuffered {
    /// The session can later be made compact if `config` enables secret extraction.
    pub fn new(config: &ServerConfig, content_bytes_max: usize) -> Result<Self, SessionError> {
        let mut config = config.clone();
        let secrets = config.enable_secret_extraction.then(Arc::<TrafficSecrets>::default);
        if let Some(secrets) = &secrets {
            config.key_log = secrets.clone();
        }
        config.ticketer = tickets::for_one_handshake(config.ticketer);
        config.max_fragment_size = Some(HEADER_BYTES + content_bytes_max);
        let connection = UnbufferedServerConnection::new(config.into()).map_err(|_| SessionError)?;
        Ok(Self { connection, secrets, content_bytes_max, overhead_bytes: 0, has_sealed: false })
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    pub fn is_resumed(&self) -> bool {
        self.connection.handshake_kind() == Some(HandshakeKind::Resumed)
    }

    pub fn client_chain(&self) -> super::Chain<'_> {
        self.connection.peer_certificates().unwrap_or_default()
    }

    pub fn may_be_compact(&self) -> bool {
        self.secrets.is_some() && !self.is_handshaking()
    }

    /// Takes the keys out of rustls.
    ///
    /// rustls drops whatever it still holds: part of a handshake message, or its answer to a KeyUpdate. So nothing
    /// may be left in [`Records::incoming`], and content must have been sealed since the last [`Self::open`].
    pub fn into_compact(self) -> Result<Compact, SessionError> {
        let (suite, secrets) =
            self.connection.negotiated_cipher_suite().zip(self.secrets).ok_or(SessionError)?;
        let (extracted, _) = self.connection.dangerous_into_kernel_connection().map_err(|_| SessionError)?;
        Compact::new(Side::Server, suite, extracted, &secrets, self.content_bytes_max)
    }

    /// Like [`Self::into_compact`], but at any time after the handshake. It fails if rustls is holding something back.
    pub fn into_compact_now(self, records: &Records) -> Result<Compact, SessionError> {
        // `open` leaves a whole record only if it holds part of a handshake message.
        let length = |header: &[u8; HEADER_BYTES]| usize::from(u16::from_be_bytes([header[3], header[4]]));
        let header = records.incoming.split_first_chunk();
        if !self.may_be_compact() || header.is_some_and(|(header, rest)| rest.len() >= length(header)) {
            return Err(SessionError);
        }
        // rustls switches keys as soon as the peer asks, but sends its KeyUpdate only with its next content.
        let (had_sealed, session) = (self.has_sealed, self.into_compact()?);
        if had_sealed && session.has_unused_key() { Err(SessionError) } else { Ok(session) }
    }

    /// Appends to `plain` the content of every whole record that has come in.
    pub fn open(&mut self, records: &mut Records, plain: &mut Vec<u8>) -> Result<PeerState, SessionError> {
        let mut peer = PeerState::Open;
        let (mut taken, plain_before) = (0, plain.len());
        let outcome = loop {
            let UnbufferedStatus { discard, state } =
                self.connection.process_tls_records(&mut records.incoming[taken..]);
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
                    // A compact session would not know that the peer has closed, so this one stays in rustls.
                    (peer, self.secrets) = (PeerState::Closed, None);
                    break Ok(());
                }
                Ok(ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_)) => break Ok(()),
                _ => break Err(SessionError),
            }
        };
        // Other records may be queued before the alert. With none left, rustls would read the bad one again.
        while outcome.is_err()
            && self.connection.wants_write()
            && let Ok(ConnectionState::EncodeTlsData(data)) =
                self.connection.process_tls_records(&mut records.incoming[taken..]).state
        {
            encode(data, &mut records.outgoing);
        }
        records.incoming.drain(..taken);
        self.overhead_bytes += taken.saturating_sub(plain.len() - plain_before);
        if self.overhead_bytes / KEY_UPDATE_BYTES_MIN >= EARLIER_UPDATES_MAX {
            self.secrets = None;
        }
        if records.incoming.len() > UNREAD_BYTES_MAX {
            return Err(SessionError);
        }
        outcome.map(|()| peer)
    }

    /// Encrypts `plain`, followed by `close_notify` if it is the `last` that will be sent.
    pub fn seal(&mut self, records: &mut Records, plain: &[u8], last: bool) -> Result<(), SessionError> {
        let Records { incoming, outgoing } = records;
        loop {
            // `open` has taken every whole record, so this discards nothing.
            match self.connection.process_tls_records(incoming).state {
                Ok(ConnectionState::EncodeTlsData(data)) => encode(data, outgoing),
                Ok(ConnectionState::TransmitTlsData(data)) => data.done(),
                Ok(ConnectionState::WriteTraffic(mut traffic)) => {
                    encrypt(outgoing, plain.len() + 64, |room| traffic.encrypt(plain, room))?;
                    self.has_sealed |= !plain.is_empty();
                    return if last {
                        encrypt(outgoing, 64, |room| traffic.queue_close_notify(room))
                    } else {
                        Ok(())
                    };
                }
                _ => return Err(SessionError),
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

/// Gives `write` room at the end of `out`: first the guess `room`, then as much as it asks for.
fn encrypt(
    out: &mut Vec<u8>,
    mut room: usize,
    mut write: impl FnMut(&mut [u8]) -> Result<usize, EncryptError>,
) -> Result<(), SessionError> {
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
            Err(_) => return Err(SessionError),
        }
    }
}
