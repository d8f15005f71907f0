use serde_json::{Value, json};
use tungstenite::Message;

use super::{Browser, Device, Server};

/// A client of the Channel Service.
pub struct Channel {
    pub device: Device,
    pub id: String,
    pub key: String,
}

impl Channel {
    /// Connected, and silent so far.
    pub fn over(device: Device) -> Self {
        Self { device, id: String::new(), key: String::new() }
    }

    pub fn connect(server: &Server) -> Self {
        Self::over(Device::connect(server, ""))
    }

    pub fn helo(mut self, interval: u32) -> Self {
        assert_eq!(self.call(&format!("HELO:v1:{interval}")), "HELO:v1");
        self
    }

    /// Sends AUTH with these credentials, and takes the new ones that must come back.
    #[track_caller]
    pub fn renew(mut self, credentials: &str) -> Self {
        let answer = self.call(&format!("AUTH:{credentials}"));
        let (id, key) =
            answer.strip_prefix("AUTH:NEW:").and_then(|rest| rest.split_once(':')).expect(&answer);
        Self { id: id.into(), key: key.into(), ..self }
    }

    pub fn new(server: &Server) -> Self {
        Self::connect(server).helo(3600).renew("")
    }

    #[track_caller]
    pub fn returning(server: &Server, credentials: &str) -> Self {
        let mut channel = Self::connect(server).helo(3600);
        assert_eq!(channel.call(&format!("AUTH:{credentials}")), "AUTH:SUCCESS");
        let (id, key) = credentials.split_once(':').unwrap();
        Self { id: id.into(), key: key.into(), ..channel }
    }

    pub fn credentials(&self) -> String {
        format!("{}:{}", self.id, self.key)
    }

    pub fn send(&mut self, text: &str) {
        self.device.socket.send(Message::text(text)).unwrap();
    }

    #[track_caller]
    pub fn text(&mut self) -> String {
        match self.device.message() {
            Message::Text(text) => text.to_string(),
            other => panic!("expected a text frame, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn call(&mut self, text: &str) -> String {
        self.send(text);
        self.text()
    }

    /// Shows that all it has sent has been read, and that no frame was on its way.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        assert_eq!(self.call("PING"), "PONG");
    }

    /// The code and the reason.
    #[track_caller]
    pub fn expect_close(&mut self) -> (u16, String) {
        match self.device.message() {
            Message::Close(Some(frame)) => (frame.code.into(), frame.reason.to_string()),
            other => panic!("expected a close frame, got {other:?}"),
        }
    }

    /// The next frame, which must be this built-in service's.
    #[track_caller]
    pub fn incoming(&mut self, service: &str) -> Value {
        let text = self.text();
        serde_json::from_str(text.strip_prefix(&format!("INC:{service}:")).expect(&text)).unwrap()
    }

    pub fn tell(&mut self, service: &str, body: Value) {
        self.send(&format!("OUT:{service}:1:{body}"));
    }

    #[track_caller]
    pub fn ask(&mut self, service: &str, body: Value) -> Value {
        let message_type = body["messageType"].clone();
        self.tell(service, body);
        let reply = self.incoming(service);
        assert_eq!(reply["messageType"], message_type, "{reply}");
        reply
    }

    /// Subscribes in both built-in services, and returns the push URLs' paths: NOTIFY's and WEBPUSH's.
    pub fn subscribe(&mut self) -> [String; 2] {
        let notify =
            self.ask("NOTIFY", json!({"messageType": "registerWA", "data": Device::application(&self.id)}));
        let web_push =
            self.ask("WEBPUSH", json!({"messageType": "register", "channelID": Browser::channel(1)}));
        [&notify["url"], &web_push["pushEndpoint"]]
            .map(|url| url::Url::parse(url.as_str().unwrap()).unwrap().path().into())
    }

    /// Starts a built-in service with its greeting.
    #[track_caller]
    pub fn greet(&mut self, service: &str) -> Value {
        self.ask(service, json!({"messageType": if service == "NOTIFY" { "registerUA" } else { "hello" }}))
    }

    /// The text of the next `count` notifications, which must be this service's. It acknowledges them.
    #[track_caller]
    pub fn take(&mut self, service: &str, count: usize) -> Vec<String> {
        let mut texts = Vec::new();
        for _ in 0..count {
            let mail = self.incoming(service);
            let updates = json!([{"version": mail["version"]}]);
            self.tell(
                service,
                json!({"messageType": "ack", "messageId": mail["messageId"], "updates": updates}),
            );
            texts.push(mail["message"].as_str().map_or_else(|| Browser::text_of(&mail), String::from));
        }
        texts
    }

    /// Returns its credentials.
    pub fn leave(self) -> String {
        let credentials = self.credentials();
        self.device.leave();
        credentials
    }
}
