use std::ops::{Deref, DerefMut};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::{Device, Http, Response, Server, Stream};

/// A device that speaks Web Push. Its token is its uaid.
pub struct Browser(Device);

impl Deref for Browser {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.0
    }
}

impl DerefMut for Browser {
    fn deref_mut(&mut self) -> &mut Device {
        &mut self.0
    }
}

impl Browser {
    pub fn over(device: Device) -> Self {
        Self(device)
    }

    /// Says hello with these further fields, and returns the reply too.
    pub fn hello(server: &Server, mut fields: Value) -> (Self, Value) {
        let mut browser = Self(Device::connect(server, ""));
        fields["use_webpush"] = true.into();
        let reply = browser.call("hello", fields);
        browser.0.token = reply["uaid"].as_str().unwrap().into();
        (browser, reply)
    }

    pub fn new(server: &Server) -> Self {
        Self::hello(server, json!({})).0
    }

    #[track_caller]
    pub fn returning(server: &Server, uaid: &str) -> Self {
        let (browser, reply) = Self::hello(server, json!({"uaid": uaid}));
        assert_eq!(reply["uaid"], uaid);
        browser
    }

    /// A browser that subscribed and left: its uaid, and its push URL's path.
    pub fn absent(server: &Server) -> (String, String) {
        let mut browser = Self::new(server);
        let path = browser.register(1, None);
        (browser.leave(), path)
    }

    pub fn channel(number: usize) -> String {
        format!("d9b74644-4f97-46aa-b8fa-{number:012x}")
    }

    #[track_caller]
    pub fn call(&mut self, message_type: &str, mut fields: Value) -> Value {
        fields["messageType"] = message_type.into();
        self.send(fields);
        self.frame()
    }

    /// Returns the path of the push URL.
    pub fn register(&mut self, channel: usize, key: Option<&str>) -> String {
        let reply = self.call("register", json!({"channelID": Self::channel(channel), "key": key}));
        url::Url::parse(reply["pushEndpoint"].as_str().unwrap_or_else(|| panic!("{reply}")))
            .unwrap()
            .path()
            .into()
    }

    pub fn ack(&mut self, notification: &Value) {
        let update =
            json!({"channelID": notification["channelID"], "version": notification["version"], "code": 100});
        self.send(json!({"messageType": "ack", "updates": [update]}));
    }

    #[track_caller]
    pub fn text_of(notification: &Value) -> String {
        let data = notification["data"].as_str().unwrap_or_else(|| panic!("{notification}"));
        String::from_utf8(URL_SAFE_NO_PAD.decode(data).unwrap()).unwrap()
    }

    /// The bodies of the next `count` notifications, which it acknowledges.
    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<String> {
        let notifications: Vec<_> = (0..count).map(|_| self.frame()).collect();
        notifications.iter().inspect(|notification| self.ack(notification)).map(Self::text_of).collect()
    }

    /// The same, for more than the server sends unacknowledged.
    #[track_caller]
    pub fn take_each(&mut self, count: usize) -> Vec<String> {
        (0..count).flat_map(|_| self.take(1)).collect()
    }

    /// Shows, by a round trip through the store, that no other frame was on its way.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        assert_eq!(
            self.call("unregister", json!({"channelID": Self::channel(usize::MAX >> 16)}))["status"],
            200
        );
    }

    /// Shows that a push to `node` is accepted and arrives here.
    #[track_caller]
    pub fn expect_push(&mut self, node: &Server, path: &str, body: &str) {
        node.http().push_all(path, "", &[body]);
        assert_eq!(self.take(1), [body]);
    }

    /// The same, once the store is back. Until then pushes must get 503, and may arrive all the same.
    #[track_caller]
    pub fn await_push(&mut self, node: &Server, path: &str, body: &str) {
        super::eventually("a push is accepted again", || {
            let response = node.http().push(path, "", body);
            assert!([201, 503].contains(&response.status), "{response:?}");
            response.status == 201
        });
        while self.take(1) != [body] {}
    }

    pub fn into_stream(self) -> Box<dyn Stream> {
        self.0.socket.into_inner()
    }

    pub fn leave(self) -> String {
        self.0.leave()
    }
}

impl Http {
    /// A push with a TTL of a day, unless `headers` starts with its own.
    pub fn push(&mut self, path: &str, headers: &str, body: &str) -> Response {
        let ttl = if headers.starts_with("TTL") { "" } else { "TTL: 86400\r\n" };
        self.request("POST", path, &format!("{ttl}{headers}Content-Encoding: aes128gcm\r\n"), body)
    }

    #[track_caller]
    pub fn push_all(&mut self, path: &str, headers: &str, bodies: &[impl AsRef<str>]) {
        bodies.iter().for_each(|body| assert_eq!(self.push(path, headers, body.as_ref()).status, 201));
    }
}
