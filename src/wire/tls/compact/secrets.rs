//! Catches a TLS 1.3 session's traffic secrets. A key update needs them, and rustls shows them only to a key log.

use std::fmt;
use std::sync::OnceLock;

use rustls::{KeyLog, Side};
use zeroize::Zeroizing;

const CLIENT_LABEL: &str = "CLIENT_TRAFFIC_SECRET_0";
const SERVER_LABEL: &str = "SERVER_TRAFFIC_SECRET_0";

/// The key log of one session. It keeps the two secrets in memory, and writes them nowhere.
#[derive(Default)]
pub struct TrafficSecrets {
    client: OnceLock<Zeroizing<Vec<u8>>>,
    server: OnceLock<Zeroizing<Vec<u8>>>,
}

impl TrafficSecrets {
    /// The first traffic secrets that `side` seals with and opens with, in that order.
    pub(super) fn of(&self, side: Side) -> Option<(&[u8], &[u8])> {
        let (client, server) = (self.client.get()?, self.server.get()?);
        Some(match side {
            Side::Client => (client, server),
            Side::Server => (server, client),
        })
    }
}

impl KeyLog for TrafficSecrets {
    fn will_log(&self, label: &str) -> bool {
        matches!(label, CLIENT_LABEL | SERVER_LABEL)
    }

    fn log(&self, label: &str, _: &[u8], secret: &[u8]) {
        let place = match label {
            CLIENT_LABEL => &self.client,
            SERVER_LABEL => &self.server,
            _ => return,
        };
        place.get_or_init(|| secret.to_vec().into());
    }
}

impl fmt::Debug for TrafficSecrets {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("TrafficSecrets").finish_non_exhaustive()
    }
}
