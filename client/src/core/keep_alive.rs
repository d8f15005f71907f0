//! An open connection's timers: heartbeat pings, and the timeouts for the server's answers.

use std::io::ErrorKind;
use std::time::Duration;

use super::Core;
use super::connection::{ANSWER_TIMEOUT, Connection, Ping};
use super::disconnect::Disconnect;
use super::heartbeat::answer_timeout;

impl Core {
    /// When the server must have answered, if the connection is waiting for anything.
    fn answer_by(&self, connection: &Connection) -> Option<Duration> {
        match (&connection.ping, connection.signed_in_at) {
            (_, None) => Some(connection.opened_at + ANSWER_TIMEOUT),
            (Some(ping), _) => Some(ping.answer_by),
            (None, _) => (!connection.calls.is_empty()).then_some(connection.received_at + ANSWER_TIMEOUT),
        }
    }

    fn ping_at(&self, connection: &Connection) -> Duration {
        connection.received_at + self.state.heartbeat(&connection.network).interval(self.config.heartbeat)
    }

    pub(super) fn deadline_of(&self, connection: &Connection) -> Duration {
        let own = self.answer_by(connection).unwrap_or_else(|| self.ping_at(connection));
        connection.attempts.values().map(|attempt| attempt.again_at).fold(own, Duration::min)
    }

    /// Ends a connection whose answer is overdue, and sends any ping or upstream message that is due.
    pub(super) fn keep_alive(
        &mut self,
        connection: &mut Connection,
        now: Duration,
    ) -> Result<(), Disconnect> {
        match self.answer_by(connection) {
            Some(answer_by) if answer_by <= now => {
                return Err(Disconnect::lost(ErrorKind::TimedOut, "the server has not answered"));
            }
            None if self.ping_at(connection) <= now => {
                let silence = now - connection.received_at;
                connection.socket.send("PING");
                connection.ping =
                    Some(Ping { answer_by: now + answer_timeout(silence), silence: Some(silence) });
            }
            _ => {}
        }
        self.send_upstream(connection, now);
        Ok(())
    }
}
