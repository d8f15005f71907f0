//! One connection's TLS session. It waits for the hello, runs in rustls, and for a device then becomes compact.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

use super::compact::{Compact, PeerState, Records, SavedSession, SessionError};
use super::unbuffered::Unbuffered;
use super::{Chain, hello};

pub struct Session(State);

/// An idle TLS device costs this, on top of the 90 bytes of a plain connection.
const _: () = assert!(size_of::<Session>() <= 224);

#[expect(clippy::large_enum_variant, reason = "nearly every session is compact, and is in a box already")]
enum State {
    /// rustls must be given the maximum record size before it sees the hello, which is where that size comes from.
    AwaitingHello(Arc<ServerConfig>),
    Rustls(Box<Unbuffered>),
    Compact(Compact),
    /// Handed over by another process before signing in, so the client's certificates are still needed.
    Certified(Box<(Compact, Vec<CertificateDer<'static>>)>),
    Failed,
}

/// A session on its way to another process. It is part of the handover's record, whose version covers it.
#[derive(Deserialize, Serialize)]
pub enum Saved {
    AwaitingHello,
    Established { session: SavedSession, client_chain: Vec<Vec<u8>> },
}

impl Session {
    pub fn new(config: Arc<ServerConfig>) -> Self {
        Self(State::AwaitingHello(config))
    }

    /// As if the hello had asked for small records, which rustls's client cannot.
    #[cfg(test)]
    pub fn with_small_records(config: &ServerConfig, content_bytes_max: usize) -> Self {
        Self(State::Rustls(Unbuffered::new(config, content_bytes_max).unwrap().into()))
    }

    /// Consumes the session for a handover. Fails in the middle of a handshake, and while rustls holds a partly
    /// read or unsent record.
    pub fn save(self, records: &Records) -> Result<Saved, SessionError> {
        let client_chain = self.client_chain().iter().map(|certificate| certificate.to_vec()).collect();
        let session = match self.0 {
            State::AwaitingHello(_) => return Ok(Saved::AwaitingHello),
            State::Rustls(session) => session.into_compact_now(records)?,
            State::Compact(session) => session,
            State::Certified(certified) => certified.0,
            State::Failed => return Err(SessionError),
        };
        Ok(Saved::Established { session: session.save(), client_chain })
    }

    /// `config` is for a handshake that has yet to begin.
    pub fn restore(saved: Saved, config: Option<&Arc<ServerConfig>>) -> Result<Self, SessionError> {
        let Saved::Established { session, client_chain } = saved else {
            return config.cloned().map(Self::new).ok_or(SessionError);
        };
        let (session, chain) = (Compact::restore(session)?, client_chain.into_iter().map(Into::into));
        Ok(Self(if chain.len() == 0 {
            State::Compact(session)
        } else {
            State::Certified(Box::new((session, chain.collect())))
        }))
    }

    /// Whether the handshake has begun and not ended. Such a session cannot be saved.
    pub fn is_mid_handshake(&self) -> bool {
        self.is_in_rustls() && self.is_handshaking()
    }

    pub fn is_in_rustls(&self) -> bool {
        matches!(self.0, State::Rustls(_))
    }

    pub fn is_handshaking(&self) -> bool {
        match &self.0 {
            State::AwaitingHello(_) => true,
            State::Rustls(session) => session.is_handshaking(),
            State::Compact(_) | State::Certified(_) | State::Failed => false,
        }
    }

    /// Whether the handshake resumed an earlier session. Always false once the session is compact.
    pub fn is_resumed(&self) -> bool {
        matches!(&self.0, State::Rustls(session) if session.is_resumed())
    }

    pub fn is_compact(&self) -> bool {
        matches!(self.0, State::Compact(_))
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.0, State::Failed)
    }

    /// The client's certificates. Empty if it has presented none, and once the session is compact.
    pub fn client_chain(&self) -> Chain<'_> {
        match &self.0 {
            State::Rustls(session) => session.client_chain(),
            State::Certified(certified) => &certified.1,
            _ => &[],
        }
    }

    /// Appends to `plain` the content of every whole record that has come in.
    pub fn open(&mut self, records: &mut Records, plain: &mut Vec<u8>) -> Result<PeerState, SessionError> {
        if let State::AwaitingHello(config) = &self.0 {
            let Some(content_bytes_max) = hello::content_bytes_max(&records.incoming) else {
                return Ok(PeerState::Open);
            };
            let session = Unbuffered::new(config, content_bytes_max);
            self.0 = session.map_or(State::Failed, |session| State::Rustls(session.into()));
        }
        let outcome = match &mut self.0 {
            State::Rustls(session) => session.open(records, plain),
            State::Compact(session) => session.open(records, plain),
            State::Certified(certified) => certified.0.open(records, plain),
            State::AwaitingHello(_) | State::Failed => Err(SessionError),
        };
        outcome.inspect_err(|SessionError| self.0 = State::Failed)
    }

    /// Call this when the peer has shut its socket. It fails if that cuts a compact session's record short.
    pub fn on_end(&mut self, records: &mut Records) -> Result<(), SessionError> {
        let State::Compact(session) = &mut self.0 else { return Ok(()) };
        session.on_end(records).inspect_err(|SessionError| self.0 = State::Failed)
    }

    /// Encrypts `plain`, followed by `close_notify` if it is the `last` that will be sent.
    pub fn seal(&mut self, records: &mut Records, plain: &[u8], last: bool) -> Result<(), SessionError> {
        let outcome = match &mut self.0 {
            State::Rustls(session) => session.seal(records, plain, last),
            State::Compact(session) => session.seal(records, plain, last),
            State::Certified(certified) => certified.0.seal(records, plain, last),
            State::AwaitingHello(_) | State::Failed => Err(SessionError),
        };
        outcome.inspect_err(|SessionError| self.0 = State::Failed)
    }

    /// Makes the session compact, if it can be, without sealing anything. Fails if the client has just asked for a
    /// key update.
    pub fn compact_now(&mut self, records: &Records) -> Result<(), SessionError> {
        self.0 = match std::mem::replace(&mut self.0, State::Failed) {
            State::Rustls(session) if session.may_be_compact() => {
                State::Compact(session.into_compact_now(records)?)
            }
            State::Certified(certified) => State::Compact(certified.0),
            state => state,
        };
        Ok(())
    }

    /// Encrypts `plain`, and then makes the session compact if it can be. Only just after sealing is rustls sure to
    /// hold nothing back. If part of a record has come in, compacting waits for a later call.
    pub fn seal_and_compact(&mut self, records: &mut Records, plain: &[u8]) -> Result<(), SessionError> {
        self.seal(records, plain, false)?;
        let is_ready = match &self.0 {
            State::Rustls(session) => {
                session.may_be_compact() && !plain.is_empty() && records.incoming.is_empty()
            }
            state => matches!(state, State::Certified(_)),
        };
        if is_ready {
            self.0 = match std::mem::replace(&mut self.0, State::Failed) {
                State::Rustls(session) => State::Compact(session.into_compact()?),
                State::Certified(certified) => State::Compact(certified.0),
                state => state,
            };
        }
        Ok(())
    }
}
