//! The state of one open connection: its socket, its sign-in, and the answers that it is waiting for.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use serde_json::Value;

use super::backoff::Backoff;
use super::websocket::WebSocket;
use crate::config::Host;

/// The timeout for an answer that may need the server's store.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Connection {
    pub host: Host,
    pub socket: WebSocket,
    pub local: IpAddr,
    /// The network's name, under which its heartbeat interval is saved.
    pub network: String,
    /// Whether frames are in the Channel Service's framing.
    pub is_channel: bool,
    pub has_helo: bool,
    pub opened_at: Duration,
    pub signed_in_at: Option<Duration>,
    /// When bytes last came from the server.
    pub received_at: Duration,
    pub ping: Option<Ping>,
    /// The requests that await replies. The server answers them in order.
    pub calls: VecDeque<Call>,
    pub largest_call_bytes: usize,
    pub registration_id: Option<String>,
    pub may_sleep: bool,
    /// Whether a wake-up has come since the server's last text frame.
    pub is_woken: bool,
    /// For each service, the retry timer of its oldest upstream message or of its `DEVICECHANGE`.
    pub attempts: BTreeMap<String, Attempt>,
}

/// A ping that has not been answered yet.
pub struct Ping {
    pub answer_by: Duration,
    /// The length of silence that the ping tests, if it is a heartbeat.
    pub silence: Option<Duration>,
}

/// A request frame that awaits its reply.
pub struct Call {
    pub service: &'static str,
    pub message_type: &'static str,
    /// The name by which the application knows the subscription.
    pub name: String,
}

impl Call {
    /// The id of each call's frame in a channel.
    pub const ID: &str = "c";
}

/// When to send something upstream again, unless the server takes it first.
pub struct Attempt {
    pub again_at: Duration,
    pub backoff: Backoff,
}

impl Attempt {
    pub fn due(now: Duration) -> Self {
        Self { again_at: now, backoff: Backoff::default() }
    }
}

impl Connection {
    pub fn new(host: Host, path: &str, local: IpAddr, network: String, now: Duration) -> Self {
        Self {
            socket: WebSocket::open(&host.authority, path),
            host,
            local,
            network,
            is_channel: true,
            has_helo: false,
            opened_at: now,
            signed_in_at: None,
            received_at: now,
            ping: None,
            calls: VecDeque::new(),
            largest_call_bytes: 0,
            registration_id: None,
            may_sleep: false,
            is_woken: false,
            attempts: BTreeMap::new(),
        }
    }

    /// Sends a frame to a built-in service. `id` comes back in a NACK.
    pub fn send_built_in(&mut self, service: &str, id: &str, frame: &Value) {
        self.socket.send(if self.is_channel {
            format!("OUT:{service}:{id}:{frame}")
        } else {
            frame.to_string()
        });
    }

    /// Sends a request to a built-in service, and records that it awaits a reply.
    pub fn call(&mut self, service: &'static str, message_type: &'static str, name: &str, mut frame: Value) {
        frame["messageType"] = message_type.into();
        self.send_built_in(service, Call::ID, &frame);
        self.largest_call_bytes = self.largest_call_bytes.max(frame.to_string().len());
        self.calls.push_back(Call { service, message_type, name: name.into() });
    }

    /// Sends a ping unless one is outstanding, to find a dead connection before the next heartbeat would.
    pub fn expect_answer(&mut self, now: Duration) {
        if self.ping.is_none() {
            self.socket.send("PING");
            self.ping = Some(Ping { answer_by: now + ANSWER_TIMEOUT, silence: None });
        }
    }

    pub fn unanswered_silence(&self) -> Option<Duration> {
        self.ping.as_ref()?.silence
    }
}
