//! From an open WebSocket to a device that is signed in.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::Core;
use super::connection::Connection;
use super::disconnect::{Disconnect, FAILURES_FOR_OVERLOAD};
use super::state::Credential;
use crate::config::Host;
use crate::{Config, Error, Event};

/// Refuses a configuration that needs more than the notification API, which is all that a UAToken gives.
pub fn check_config_for_token(config: &Config) -> Result<(), Error> {
    if config.gcm.is_some() || !config.channels.is_empty() || !config.services.is_empty() {
        let problem = "this device's identity is a UAToken, which serves only the notification API; use a new state file";
        return Err(Error::Invalid(problem.into()));
    }
    Ok(())
}

impl Credential {
    fn parse(text: &str) -> Option<Self> {
        let is_hex = |field: &str| {
            field.bytes().filter(u8::is_ascii_hexdigit).count() == 32
                && field.len() <= 36
                && field.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        };
        let (id, key) = text.split_once(':').filter(|(id, key)| is_hex(id) && is_hex(key))?;
        Some(Self { id: id.into(), key: key.into() })
    }

    /// When the server's secret changes, only the last byte of an id does.
    fn is_same_device(&self, other: &Self) -> bool {
        let stem = |id: &str| id.get(..id.len().saturating_sub(2)).map(str::to_owned);
        stem(&self.id) == stem(&other.id)
    }
}

impl Core {
    pub(super) fn start_sign_in(&mut self, connection: &mut Connection) {
        if self.state.uatoken.is_some() {
            connection.is_channel = false;
            return self.register_all(connection);
        }
        // The server closes a channel that is silent for longer than this ping interval.
        let seconds = self.config.heartbeat.1.mul_f64(1.1).as_secs() + 1;
        connection.socket.send(format!("HELO:v1:{seconds}"));
        connection.socket.send(match &self.state.credential {
            Some(Credential { id, key }) => format!("AUTH:{id}:{key}"),
            None => "AUTH:".into(),
        });
    }

    pub(super) fn on_sign_in_frame(
        &mut self,
        connection: &mut Connection,
        word: &str,
        rest: &str,
        now: Duration,
    ) -> Result<(), Disconnect> {
        match (word, rest.split_once(':').unwrap_or((rest, "")), connection.has_helo) {
            ("HELO", ("v1", _), false) => {
                connection.has_helo = true;
                return Ok(());
            }
            ("AUTH", ("SUCCESS", _), true) if self.state.credential.is_some() => {}
            ("AUTH", ("NEW", text), true) => {
                let credential =
                    Credential::parse(text).ok_or(Disconnect::protocol_error("an id that is not one"))?;
                if self.state.credential.as_ref().is_some_and(|own| !own.is_same_device(&credential)) {
                    return Err(Disconnect::Halted(Error::IdentityRejected));
                }
                let is_first = self.state.credential.is_none();
                self.take_credential(credential);
                // Anyone can use an enrolment code until its device has signed in with its own key, so do that at once.
                if is_first && self.config.path.contains("/e/") {
                    return Err(Disconnect::Renewed);
                }
            }
            ("AUTH", ("INVALID", _), true) if self.state.credential.is_some() => {
                return Err(Disconnect::Halted(Error::IdentityRejected));
            }
            ("AUTH", ("RETRY", _), true) => {
                let error = io::Error::new(ErrorKind::ResourceBusy, "the server is full or stopping");
                return Err(Disconnect::Lost(error, FAILURES_FOR_OVERLOAD / 2));
            }
            ("AUTH", ("REDIRECT", to), true) => {
                Host::parse(to, self.config.is_tls)
                    .ok_or(Disconnect::protocol_error("a redirect to something that is no host"))?;
                self.set_redirect(Some((self.config.host.authority.clone(), to.into())));
                return Err(Disconnect::Renewed);
            }
            _ => return Err(Disconnect::protocol_error("something else than an answer to the sign-in")),
        }
        if connection.host == self.config.host {
            self.set_redirect(None);
        }
        if let Some(Credential { id, .. }) = self.state.credential.clone()
            && self.mark_reported("", "", &id)
        {
            self.emit(Event::Id(id));
        }
        self.on_signed_in(connection, now);
        self.register_all(connection);
        Ok(())
    }

    pub(super) fn on_signed_in(&mut self, connection: &mut Connection, now: Duration) {
        connection.signed_in_at = Some(now);
        // The server is up, so it was the network that dropped the last connection.
        if let Some((network, silence)) =
            self.suspect_silence.take().filter(|(name, _)| *name == connection.network)
        {
            let mut heartbeat = self.state.heartbeat(&network);
            heartbeat.on_failure(silence);
            self.state.set_heartbeat(&network, heartbeat);
            self.is_unsaved = true;
        }
    }

    fn take_credential(&mut self, new: Credential) {
        if let Some(old) = self.state.credential.replace(new) {
            for service in &self.config.services {
                self.state.changes.entry(service.clone()).or_insert_with(|| old.clone());
            }
        }
        self.is_unsaved = true;
    }

    fn set_redirect(&mut self, redirect: Option<(String, String)>) {
        self.is_unsaved |= self.state.redirect != redirect;
        self.state.redirect = redirect;
    }
}
