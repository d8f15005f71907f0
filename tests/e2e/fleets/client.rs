//! A device of any dialect, and the routes by which it can come in.

use std::sync::Arc;

use rustls::ClientConfig;
use serde_json::{Value, json};
use tungstenite::Message;

use super::{KIOSKS_KEY, TERMINALS_KEY, admin};
use crate::gcm;
use crate::harness::{Browser, Channel, Device, Http, Response, Sender, Server, Stream, eventually_eq};

/// What a device shows besides its own credential: a path, and perhaps a certificate.
#[derive(Clone)]
pub struct Route {
    prefix: String,
    tls: Option<Arc<ClientConfig>>,
}

impl Route {
    pub fn bare() -> Self {
        Self { prefix: String::new(), tls: None }
    }

    pub fn with(key_or_code: &str) -> Self {
        Self { prefix: format!("/e/{key_or_code}"), tls: None }
    }

    pub fn terminals() -> Self {
        Self::with(TERMINALS_KEY)
    }

    pub fn kiosks() -> Self {
        Self::with(KIOSKS_KEY)
    }

    /// With a new code for a terminal of this name.
    #[track_caller]
    pub fn named(server: &Server, name: &str) -> Self {
        Self::with(&admin::issue_code(server, "terminals", name))
    }

    pub fn with_tls(self, config: Arc<ClientConfig>) -> Self {
        Self { tls: Some(config), ..self }
    }

    fn connect(&self, server: &Server) -> Box<dyn Stream> {
        self.tls.clone().map_or_else(|| server.connect(), |config| server.connect_as(config))
    }

    pub fn request(&self, server: &Server, method: &str, path: &str, headers: &str) -> Response {
        Http::over(self.connect(server)).request(method, &format!("{}{path}", self.prefix), headers, "")
    }

    /// A WebSocket that has said nothing yet.
    pub fn socket(&self, server: &Server) -> Device {
        Device::at(if self.prefix.is_empty() { "/" } else { &self.prefix }, self.connect(server), "")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Notify,
    WebPush,
    /// Its mail is GCM's, from sender 123.
    Channel,
}

pub const DIALECTS: [Dialect; 3] = [Dialect::Notify, Dialect::WebPush, Dialect::Channel];

impl Dialect {
    /// Gets a new device's credential, and does not use it. `None` is a refusal.
    #[track_caller]
    pub fn obtain(self, server: &Server, route: &Route) -> Option<Credential> {
        if self != Self::Notify {
            return Some(self.try_enrol(server, route)?.leave());
        }
        let response = route.request(server, "GET", "/token", "");
        assert!([200, 403].contains(&response.status), "{response:?}");
        (response.status == 200).then(|| Credential { dialect: self, text: response.text() })
    }

    /// Signs in as a new device. `None` is a refusal.
    #[track_caller]
    pub fn try_enrol(self, server: &Server, route: &Route) -> Option<Client> {
        match self {
            Self::Notify => Some(self.obtain(server, route)?.sign_in(server, route)),
            _ => Credential { dialect: self, text: String::new() }.try_sign_in(server, route),
        }
    }

    #[track_caller]
    pub fn enrol(self, server: &Server, route: &Route) -> Client {
        let Some(client) = self.try_enrol(server, route) else { panic!("{self:?} was refused") };
        client
    }

    #[track_caller]
    pub fn expect_refusal(self, server: &Server, route: &Route, reason: &str) {
        let before = refusals(server, reason);
        assert!(self.obtain(server, route).is_none(), "{self:?} got in, where {reason} was expected");
        eventually_eq(|| (self, reason, refusals(server, reason)), (self, reason, before + 1));
    }
}

/// A UAToken, a uaid, or a channel's `id:key`.
#[derive(Clone, Debug, PartialEq)]
pub struct Credential {
    pub dialect: Dialect,
    pub text: String,
}

impl Credential {
    /// `None` is a close with 4403, before any answer to the greeting. The client has the credential that it was given.
    #[track_caller]
    pub fn try_sign_in(&self, server: &Server, route: &Route) -> Option<Client> {
        let mut device = route.socket(server);
        let (text, socket) = match self.dialect {
            Dialect::Notify => {
                device.send(json!({"messageType": "registerUA", "data": {"uatoken": self.text}}));
                let reply: Value = serde_json::from_str(&answer(&mut device)?).unwrap();
                assert_eq!(reply["status"], "REGISTERED", "{reply}");
                (self.text.clone(), Socket::Notify(device))
            }
            Dialect::WebPush => {
                device.send(json!({"messageType": "hello", "use_webpush": true, "uaid": self.text}));
                let reply: Value = serde_json::from_str(&answer(&mut device)?).unwrap();
                assert_eq!(reply["status"], 200, "{reply}");
                (reply["uaid"].as_str().unwrap().into(), Socket::WebPush(Browser::over(device)))
            }
            Dialect::Channel => {
                let mut channel = Channel::over(device).helo(3600);
                channel.send(&format!("AUTH:{}", self.text));
                let text = match answer(&mut channel.device)?.as_str() {
                    "AUTH:SUCCESS" => self.text.clone(),
                    other => other.strip_prefix("AUTH:NEW:").expect(other).into(),
                };
                let (id, key) = text.split_once(':').unwrap();
                (channel.id, channel.key) = (id.into(), key.into());
                (text, Socket::Channel(channel))
            }
        };
        Some(Client { credential: Self { dialect: self.dialect, text }, socket })
    }

    /// Expects to be let in as the same device.
    #[track_caller]
    pub fn sign_in(&self, server: &Server, route: &Route) -> Client {
        let Some(client) = self.try_sign_in(server, route) else { panic!("{:?} was refused", self.dialect) };
        assert_eq!(&client.credential, self);
        client
    }

    #[track_caller]
    pub fn expect_refusal(&self, server: &Server, route: &Route, reason: &str) {
        let (dialect, before) = (self.dialect, refusals(server, reason));
        assert!(self.try_sign_in(server, route).is_none(), "{dialect:?} got in, where {reason} was expected");
        eventually_eq(|| (dialect, reason, refusals(server, reason)), (dialect, reason, before + 1));
    }

    #[track_caller]
    pub fn report(&self, server: &Server) -> Value {
        admin::look_up(server, self.text.split(':').next().unwrap())
    }

    /// The device's id on the admin port.
    #[track_caller]
    pub fn id(&self, server: &Server) -> String {
        self.report(server)["id"].as_str().unwrap().into()
    }
}

/// The next text, or `None` for a close with 4403, which must give a reason.
#[track_caller]
pub fn answer(device: &mut Device) -> Option<String> {
    match device.message() {
        Message::Text(text) => Some(text.to_string()),
        Message::Close(Some(frame)) if u16::from(frame.code) == 4403 && !frame.reason.is_empty() => None,
        other => panic!("expected an answer or a refusal, got {other:?}"),
    }
}

pub fn refusals(server: &Server, reason: &str) -> u64 {
    server.metric(&format!("access_refusals_total{{reason=\"{reason}\"}}"))
}

enum Socket {
    Notify(Device),
    WebPush(Browser),
    Channel(Channel),
}

/// A device that is signed in.
pub struct Client {
    pub credential: Credential,
    socket: Socket,
}

impl Client {
    pub fn device(&mut self) -> &mut Device {
        match &mut self.socket {
            Socket::Notify(device) => device,
            Socket::WebPush(browser) => browser,
            Socket::Channel(channel) => &mut channel.device,
        }
    }

    pub fn into_channel(self) -> Channel {
        let Socket::Channel(channel) = self.socket else { panic!("not a channel") };
        channel
    }

    /// Makes a subscription that no other device shares.
    #[track_caller]
    pub fn subscribe(&mut self) -> Address {
        let text = match &mut self.socket {
            Socket::Notify(device) => device.subscribe(&self.credential.text),
            Socket::WebPush(browser) => browser.register(1, None),
            Socket::Channel(channel) => gcm::register(channel, "123", "app"),
        };
        Address { dialect: self.credential.dialect, text }
    }

    /// The text of the next `count` messages, which it acknowledges.
    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<String> {
        match &mut self.socket {
            Socket::Notify(device) => device.take(count),
            Socket::WebPush(browser) => browser.take(count),
            Socket::Channel(channel) => gcm::receive_all(channel, count),
        }
    }

    /// Shows that it is still connected, and that no mail was on its way.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        match &mut self.socket {
            Socket::Notify(device) => assert_eq!(device.waiting(), [""; 0]),
            Socket::WebPush(browser) => browser.expect_nothing(),
            Socket::Channel(channel) => channel.expect_nothing(),
        }
    }

    /// Shows that a message to `address` is accepted, and is the next to arrive here.
    #[track_caller]
    pub fn expect_mail(&mut self, server: &Server, address: &Address) {
        let text = fastrand::u64(..).to_string();
        address.send(server, &text);
        assert_eq!(self.take(1), [text]);
    }

    /// Expects a close with 4403.
    #[track_caller]
    pub fn expect_eviction(mut self) -> Credential {
        assert_eq!(answer(self.device()), None);
        self.credential
    }

    /// Closes in good order, so that every ack has been read.
    pub fn leave(mut self) -> Credential {
        let socket = &mut self.device().socket;
        socket.close(None).unwrap();
        while socket.read().is_ok() {}
        self.credential
    }
}

/// A push URL's path, or a registration id.
#[derive(Debug, PartialEq)]
pub struct Address {
    pub dialect: Dialect,
    pub text: String,
}

impl Address {
    /// The answer is the error unless the message was accepted.
    pub fn try_send(&self, server: &Server, text: &str) -> Result<(), Response> {
        let response = match self.dialect {
            Dialect::Notify => Sender::to(server).post(&self.text, text, json!({})),
            Dialect::WebPush => server.http().push(&self.text, "", text),
            Dialect::Channel => gcm::post_as(server, "123", json!({"to": self.text, "data": {"n": text}})),
        };
        let is_accepted = match self.dialect {
            Dialect::Notify => response.status == 200,
            Dialect::WebPush => response.status == 201,
            Dialect::Channel => response.status == 200 && response.json()["success"] == 1,
        };
        if is_accepted { Ok(()) } else { Err(response) }
    }

    #[track_caller]
    pub fn send(&self, server: &Server, text: &str) {
        if let Err(response) = self.try_send(server, text) {
            panic!("{:?} got {} {}", self.dialect, response.status, response.text());
        }
    }

    /// Expects the answer that has a sender delete this address.
    #[track_caller]
    pub fn expect_gone(&self, server: &Server) {
        let response = self.try_send(server, "too late").unwrap_err();
        match self.dialect {
            Dialect::Notify => assert_eq!(response.status, 404),
            Dialect::WebPush => assert_eq!(response.status, 410),
            Dialect::Channel => assert_eq!(response.json()["results"], json!([{"error": "NotRegistered"}])),
        }
    }
}

/// A device that enrolled, subscribed and left.
#[track_caller]
pub fn absent(server: &Server, dialect: Dialect, route: &Route) -> (Credential, Address) {
    let mut client = dialect.enrol(server, route);
    let address = client.subscribe();
    (client.leave(), address)
}
