//! Monitors: `/ws/Monitor`, the events, and both transports.

mod bounds;
mod cluster;
mod consumer;
mod events;
mod http;
mod reload;
mod replay;
mod service;
mod tcp;

use std::net::SocketAddr;
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use tungstenite::Message;

pub use self::consumer::Consumer;
use crate::harness::{Channel, Mode, Response, Server, eventually};

const PASSWORD: &str = "hunter:2é";

/// A monitor that loses nothing.
pub const DURABLE: &str = "monAckOption=explicit monAutoReplayOnConnect=true";

/// `more` starts in the table `[monitor]`.
pub fn settings(mode: Mode, more: &str) -> String {
    let listen = if mode.tls { "tls_listen" } else { "listen" };
    format!(
        "channel.services = ['CHAT']\nchannel.spool = '64MiB'\n[monitor]\n{listen} = '127.0.0.1:0'\n\
         users = [{{name = 'ops', password = '{PASSWORD}'}}, {{name = 'other', password = 'x'}}]\n{more}"
    )
}

fn start(more: &str) -> Server {
    Server::start(Mode::ANY, &settings(Mode::ANY, more))
}

fn basic(user: &str, password: &str) -> String {
    format!("Authorization: Basic {}\r\n", STANDARD.encode(format!("{user}:{password}")))
}

/// A `<Monitor>` from words like `monBatchSize=1`. Of two with one name the later counts.
fn document(fields: &str) -> String {
    let fields: std::collections::BTreeMap<_, _> =
        fields.split_whitespace().map(|field| field.split_once('=').unwrap()).collect();
    let fields: String = fields.iter().map(|(name, value)| format!("<{name}>{value}</{name}>")).collect();
    format!("<Monitor>{fields}</Monitor>")
}

impl Server {
    fn ws(&self, method: &str, path: &str, body: &str) -> Response {
        self.admin().request(method, &format!("/ws/{path}"), &basic("ops", PASSWORD), body)
    }

    /// Unless `fields` say otherwise it is on TCP, and sends each event at once in JSON.
    #[track_caller]
    pub fn monitor(&self, topics: &str, fields: &str) -> u32 {
        let usual = "monTransportType=tcp monFormatType=json monBatchSize=1 monBatchDuration=0";
        let response = self.ws("POST", "Monitor", &document(&format!("monTopic={topics} {usual} {fields}")));
        assert_eq!(response.status, 201, "{}", response.text());
        response.header("location").unwrap().strip_prefix("Monitor/").unwrap().parse().unwrap()
    }

    fn field(&self, monitor: u32, name: &str) -> String {
        let list = self.ws("GET", &format!("Monitor/{monitor}.json"), "").json();
        list["items"][0][name].as_str().unwrap_or_default().into()
    }

    #[track_caller]
    fn await_field(&self, monitor: u32, name: &str, value: impl ToString) {
        let value = value.to_string();
        eventually(&format!("{name} is {value}"), || self.field(monitor, name) == value);
    }

    fn monitor_address(&self) -> SocketAddr {
        self.logged_address(if self.mode.tls { "monitors on tls://" } else { "monitors on tcp://" }).unwrap()
    }

    fn monitor_events(&self, outcome: &str) -> u64 {
        self.metric(&format!("monitor_events_total{{outcome=\"{outcome}\"}}"))
    }
}

impl Channel {
    /// Sends CHAT each of these numbers, and returns once the server has read them.
    fn count(&mut self, numbers: Range<usize>) {
        for number in numbers {
            self.device.socket.write(Message::text(format!("OUT:CHAT:1:{number}"))).unwrap();
        }
        self.expect_nothing();
    }
}

/// The events in a JSON document.
fn messages(document: &[u8]) -> Vec<Value> {
    match serde_json::from_slice::<Value>(document).unwrap()["Document"]["Msg"].take() {
        Value::Array(several) => {
            assert!(several.len() > 1);
            several
        }
        one => vec![one],
    }
}

/// What [`Channel::count`] sent.
#[track_caller]
fn number(event: &Value) -> usize {
    event["DataPoint"]["data"].as_str().unwrap_or_else(|| panic!("{event}")).parse().unwrap()
}

fn inflate(bytes: &[u8]) -> Vec<u8> {
    std::io::read_to_string(flate2::read::ZlibDecoder::new(bytes)).unwrap().into()
}
