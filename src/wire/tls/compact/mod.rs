//! A TLS 1.3 or 1.2 session after its handshake, in 224 bytes: keys, sequence numbers and traffic secrets.
//!
//! This file handles what records contain, after RFC 8446 sections 4.6.3, 5.1, 5.5 and 6, and RFC 5246 sections
//! 6.2.1 and 7.2. `protection` seals and opens them. The folder does no I/O and imports nothing from the rest of
//! the crate, since the load tester also builds it, for its devices.

mod protection;
mod saved;
mod secrets;

use rustls::{AlertDescription, ContentType, ExtractedSecrets, Side, SupportedCipherSuite};

pub use self::protection::CONTENT_BYTES_MAX;
use self::protection::{CryptoError, HEADER_BYTES, Keys, OVERHEAD_BYTES_MAX, Opener, Sealer, Version};
pub use self::saved::SavedSession;
pub use self::secrets::TrafficSecrets;

/// The most key updates in each direction that a session may have had before it is made compact.
pub const EARLIER_UPDATES_MAX: usize = 2048;

/// Empty records, warnings and key updates cost work and carry nothing, so only this many may come in a row.
const RECORDS_WITHOUT_DATA_MAX: u8 = 32;

/// The records under a key's limit that data may not use. They are for a key update, or for a warning and a last alert.
const RESERVED_RECORDS: u64 = 2;

/// A KeyUpdate up to its one byte of content, which says whether the peer must update too.
const KEY_UPDATE_HEADER: [u8; 4] = [24, 0, 0, 1];
const UPDATE_NOT_REQUESTED: u8 = 0;
const UPDATE_REQUESTED: u8 = 1;

/// The types of HelloRequest and ClientHello, either of which starts a renegotiation.
const HELLOS: [u8; 2] = [0, 1];

const WARNING: u8 = 1;
const FATAL: u8 = 2;

/// A connection's ciphertext in transit. It is kept outside the session, and only while it is not empty. Content is
/// sealed once, so a retried send takes the same bytes from `outgoing`.
#[derive(Default)]
pub struct Records {
    pub incoming: Vec<u8>,
    pub outgoing: Vec<u8>,
}

/// Whether the peer may still send.
#[derive(Debug, PartialEq, Eq)]
pub enum PeerState {
    Open,
    /// The peer has sent `close_notify`.
    Closed,
}

/// The session has failed. Any alert that says why is in [`Records::outgoing`].
#[derive(Debug, PartialEq, Eq)]
pub struct SessionError;

impl From<CryptoError> for SessionError {
    fn from(CryptoError: CryptoError) -> Self {
        Self
    }
}

/// Why input ends a session.
enum InputError {
    /// The peer must be sent this alert.
    SendAlert(AlertDescription),
    /// The peer has sent a fatal alert, which gets no answer.
    PeerAborted,
}

impl From<AlertDescription> for InputError {
    fn from(alert: AlertDescription) -> Self {
        Self::SendAlert(alert)
    }
}

impl From<CryptoError> for InputError {
    fn from(CryptoError: CryptoError) -> Self {
        Self::SendAlert(AlertDescription::InternalError)
    }
}

/// An established session without rustls. Each direction's keys are wiped as soon as that direction has ended, and
/// both on any failure.
pub struct Compact {
    sealer: Option<Sealer>,
    opener: Option<Opener>,
    /// The suite's limit on the records that one key may seal.
    records_max: u64,
    /// The most content that a record to the peer may have.
    content_bytes_max: u16,
    /// How many bytes of a KeyUpdate have arrived, since one may be split between records.
    key_update_bytes: u8,
    records_without_data: u8,
    /// The peer has asked for a key update, which must go before any more data.
    owes_key_update: bool,
    has_refused_renegotiation: bool,
}

impl Compact {
    /// Continues a session from the secrets that rustls has extracted. rustls must have had nothing left to read or
    /// send.
    pub fn new(
        side: Side,
        suite: SupportedCipherSuite,
        ExtractedSecrets { tx, rx }: ExtractedSecrets,
        secrets: &TrafficSecrets,
        content_bytes_max: usize,
    ) -> Result<Self, SessionError> {
        let (common, sealing, opening) = match suite {
            SupportedCipherSuite::Tls12(suite) => (&suite.common, Keys::for_tls12(tx)?, Keys::for_tls12(rx)?),
            SupportedCipherSuite::Tls13(suite) => {
                let (ours, theirs) = secrets.of(side).ok_or(SessionError)?;
                let sealing = Keys::for_tls13(tx, ours, EARLIER_UPDATES_MAX)?;
                (&suite.common, sealing, Keys::for_tls13(rx, theirs, EARLIER_UPDATES_MAX)?)
            }
        };
        Ok(Self {
            sealer: Some(Sealer::new(sealing)),
            opener: Some(Opener::new(opening)),
            records_max: common.confidentiality_limit,
            content_bytes_max: content_bytes_max.clamp(1, CONTENT_BYTES_MAX) as u16,
            key_update_bytes: 0,
            records_without_data: 0,
            owes_key_update: false,
            has_refused_renegotiation: false,
        })
    }

    /// Whether the TLS 1.3 sending key has not yet sealed a record.
    pub fn has_unused_key(&self) -> bool {
        self.sealer.as_ref().is_some_and(|sealer| sealer.version() == Version::Tls13 && sealer.records() == 0)
    }

    /// Appends to `plain` the content of every whole record that has come in.
    pub fn open(&mut self, records: &mut Records, plain: &mut Vec<u8>) -> Result<PeerState, SessionError> {
        let mut unread = &mut records.incoming[..];
        let left = loop {
            // Whatever follows `close_notify` is ignored.
            let Some(opener) = &mut self.opener else { break Ok(0) };
            let Some(&header) = unread.first_chunk() else { break Ok(unread.len()) };
            let size = match opener.check_header(header) {
                Ok(length) if HEADER_BYTES + length > unread.len() => break Ok(unread.len()),
                Ok(length) => HEADER_BYTES + length,
                Err(alert) => break Err(alert.into()),
            };
            let (record, rest) = unread.split_at_mut(size);
            unread = rest;
            let version = opener.version();
            let opened = opener.open(header, &mut record[HEADER_BYTES..]).map_err(InputError::from);
            if let Err(error) =
                opened.and_then(|record| self.on_record(version, record, plain, &mut records.outgoing))
            {
                break Err(error);
            }
        };
        match left {
            Ok(left) => drop(records.incoming.drain(..records.incoming.len() - left)),
            Err(error) => return Err(self.fail(error, records)),
        }
        Ok(if self.opener.is_some() { PeerState::Open } else { PeerState::Closed })
    }

    /// Call this when the peer has shut its socket. That is an error in the middle of a record or a handshake message.
    pub fn on_end(&mut self, records: &mut Records) -> Result<(), SessionError> {
        if records.incoming.is_empty() && self.key_update_bytes == 0 {
            return Ok(());
        }
        Err(self.fail(AlertDescription::DecodeError.into(), records))
    }

    /// Encrypts `plain`, followed by `close_notify` if it is the `last` that will be sent.
    pub fn seal(&mut self, records: &mut Records, plain: &[u8], last: bool) -> Result<(), SessionError> {
        let outcome = self.seal_data(plain, &mut records.outgoing);
        if outcome.is_err() {
            return Err(self.fail(AlertDescription::InternalError.into(), records));
        }
        if last {
            self.seal_last(WARNING, AlertDescription::CloseNotify, &mut records.outgoing)?;
        }
        Ok(())
    }

    /// Seals a final alert, and drops the sending keys in place: moving them out first would wipe only the copy.
    fn seal_last(
        &mut self,
        level: u8,
        alert: AlertDescription,
        out: &mut Vec<u8>,
    ) -> Result<(), CryptoError> {
        let outcome = self.sealer.as_mut().map(|sealer| seal_alert(sealer, level, alert, out));
        self.sealer = None;
        outcome.unwrap_or(Err(CryptoError))
    }

    fn seal_data(&mut self, plain: &[u8], out: &mut Vec<u8>) -> Result<(), CryptoError> {
        let sealer = self.sealer.as_mut().ok_or(CryptoError)?;
        let contents = plain.chunks(self.content_bytes_max.into());
        out.reserve(plain.len() + contents.len() * OVERHEAD_BYTES_MAX);
        for content in contents {
            let is_spent = sealer.records() >= self.records_max.saturating_sub(RESERVED_RECORDS);
            if is_spent || self.owes_key_update {
                // TLS 1.2 has no way to a new key but a new connection.
                if sealer.version() == Version::Tls12 {
                    return Err(CryptoError);
                }
                let [kind, high, middle, low] = KEY_UPDATE_HEADER;
                sealer.seal(ContentType::Handshake, &[kind, high, middle, low, UPDATE_NOT_REQUESTED], out)?;
                sealer.update()?;
                self.owes_key_update = false;
            }
            sealer.seal(ContentType::ApplicationData, content, out)?;
        }
        Ok(())
    }

    fn on_record(
        &mut self,
        version: Version,
        (kind, content): (ContentType, &[u8]),
        plain: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<(), InputError> {
        let is_data = kind == ContentType::ApplicationData;
        self.records_without_data =
            if is_data && !content.is_empty() { 0 } else { self.records_without_data + 1 };
        // Only data may be empty, and nothing may come between the parts of a handshake message.
        if self.records_without_data > RECORDS_WITHOUT_DATA_MAX
            || content.is_empty() && !is_data
            || self.key_update_bytes > 0 && kind != ContentType::Handshake
        {
            return Err(AlertDescription::UnexpectedMessage.into());
        }
        match (kind, version) {
            (ContentType::ApplicationData, _) => {
                plain.extend_from_slice(content);
                Ok(())
            }
            (ContentType::Alert, _) => self.on_alert(version, content),
            (ContentType::Handshake, Version::Tls13) => self.on_key_update(content),
            (ContentType::Handshake, Version::Tls12) => self.refuse_renegotiation(content, out),
            _ => Err(AlertDescription::UnexpectedMessage.into()),
        }
    }

    fn on_alert(&mut self, version: Version, content: &[u8]) -> Result<(), InputError> {
        let &[level, description] = content else { return Err(AlertDescription::DecodeError.into()) };
        match (AlertDescription::from(description), level, version) {
            (_, level, _) if level != WARNING && level != FATAL => {
                Err(AlertDescription::IllegalParameter.into())
            }
            // In TLS 1.2 the level says whether an alert is fatal, and in TLS 1.3 the description does.
            (_, FATAL, Version::Tls12) => Err(InputError::PeerAborted),
            (AlertDescription::CloseNotify, _, _) => {
                self.opener = None;
                Ok(())
            }
            (AlertDescription::UserCanceled, _, _) | (_, _, Version::Tls12) => Ok(()),
            (_, _, Version::Tls13) => Err(InputError::PeerAborted),
        }
    }

    /// Handles a TLS 1.3 handshake record. Only a KeyUpdate is allowed, since the server never asks for a
    /// certificate after the handshake.
    fn on_key_update(&mut self, content: &[u8]) -> Result<(), InputError> {
        let expected = &KEY_UPDATE_HEADER[self.key_update_bytes.into()..];
        let (header, body) = content.split_at(expected.len().min(content.len()));
        if self.key_update_bytes == 0 && header.first() != expected.first() {
            return Err(AlertDescription::UnexpectedMessage.into());
        }
        if !expected.starts_with(header) {
            return Err(AlertDescription::DecodeError.into());
        }
        match body {
            [] => self.key_update_bytes += header.len() as u8,
            [request @ (UPDATE_NOT_REQUESTED | UPDATE_REQUESTED)] => {
                self.opener.as_mut().ok_or(CryptoError)?.update()?;
                self.key_update_bytes = 0;
                self.owes_key_update |= *request == UPDATE_REQUESTED;
            }
            [_] => return Err(AlertDescription::IllegalParameter.into()),
            // What follows a KeyUpdate must be under the new key, and so in another record.
            _ => return Err(AlertDescription::UnexpectedMessage.into()),
        }
        Ok(())
    }

    /// Handles a TLS 1.2 handshake record. The first attempt to renegotiate gets a warning, and a second is fatal.
    fn refuse_renegotiation(&mut self, content: &[u8], out: &mut Vec<u8>) -> Result<(), InputError> {
        if self.has_refused_renegotiation || !content.first().is_some_and(|kind| HELLOS.contains(kind)) {
            return Err(AlertDescription::UnexpectedMessage.into());
        }
        self.has_refused_renegotiation = true;
        if let Some(sealer) = &mut self.sealer {
            seal_alert(sealer, WARNING, AlertDescription::NoRenegotiation, out)?;
        }
        Ok(())
    }

    fn fail(&mut self, error: InputError, records: &mut Records) -> SessionError {
        if let InputError::SendAlert(alert) = error {
            // The session ends whether or not the peer can be told why.
            _ = self.seal_last(FATAL, alert, &mut records.outgoing);
        }
        (self.sealer, self.opener) = (None, None);
        records.incoming.clear();
        SessionError
    }
}

fn seal_alert(
    sealer: &mut Sealer,
    level: u8,
    alert: AlertDescription,
    out: &mut Vec<u8>,
) -> Result<(), CryptoError> {
    sealer.seal(ContentType::Alert, &[level, alert.into()], out)
}
