use serde_json::{Value, json};
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

use super::{Http, Sender, Server, Stream};

/// A device on tungstenite, which checks the server's side of RFC 6455 as it goes.
pub struct Device {
    pub socket: WebSocket<Box<dyn Stream>>,
    pub token: String,
}

impl Device {
    pub fn over(stream: Box<dyn Stream>, token: &str) -> Self {
        Self::at("/", stream, token)
    }

    pub fn at(path: &str, stream: Box<dyn Stream>, token: &str) -> Self {
        let url = format!("ws://localhost{path}");
        let socket = tungstenite::client(url, stream).map_err(|error| error.to_string()).unwrap().0;
        Self { socket, token: token.into() }
    }

    /// Takes over a connection that has had its 101.
    pub fn upgraded(http: Http) -> Self {
        let unread = http.0.buffer().to_vec();
        let socket = WebSocket::from_partially_read(http.0.into_inner(), unread, Role::Client, None);
        Self { socket, token: String::new() }
    }

    /// Connected, and not signed in.
    pub fn connect(server: &Server, token: &str) -> Self {
        Self::over(server.connect(), token)
    }

    pub fn new(server: &Server) -> Self {
        Self::returning(server, &server.token())
    }

    pub fn returning(server: &Server, token: &str) -> Self {
        let mut device = Self::connect(server, token);
        assert_eq!(device.sign_in(json!({}))["status"], "REGISTERED");
        device
    }

    /// A device that subscribed and left: its token, and its push URL's path.
    pub fn absent(server: &Server, watoken: &str) -> (String, String) {
        let mut device = Self::new(server);
        let path = device.subscribe(watoken);
        (device.leave(), path)
    }

    pub fn sign_in(&mut self, mut data: Value) -> Value {
        data["uatoken"] = self.token.as_str().into();
        self.call("registerUA", data)
    }

    /// Returns the path of the push URL.
    pub fn subscribe(&mut self, watoken: &str) -> String {
        let reply = self.call("registerWA", Self::application(watoken));
        url::Url::parse(reply["url"].as_str().unwrap_or_else(|| panic!("{reply}"))).unwrap().path().into()
    }

    pub fn application(watoken: &str) -> Value {
        json!({"watoken": watoken, "pbkbase64": Sender::pbkbase64()})
    }

    pub fn send(&mut self, frame: Value) {
        self.socket.send(Message::text(frame.to_string())).unwrap();
    }

    #[track_caller]
    pub fn call(&mut self, message_type: &str, data: Value) -> Value {
        self.send(json!({"messageType": message_type, "data": data}));
        let reply = self.frame();
        assert_eq!(reply["messageType"], message_type, "{reply}");
        reply
    }

    /// The next text or close frame.
    #[track_caller]
    pub fn message(&mut self) -> Message {
        loop {
            match self.socket.read() {
                Ok(message @ (Message::Text(_) | Message::Close(_))) => return message,
                Ok(_) => {}
                // A read with a timeout is not restarted after a signal, such as the one for another test's child.
                Err(tungstenite::Error::Io(error)) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Err(error) => panic!("{error:?}"),
            }
        }
    }

    #[track_caller]
    pub fn frame(&mut self) -> Value {
        match self.message() {
            Message::Text(text) => serde_json::from_str(&text).unwrap(),
            other => panic!("expected a text frame, got {other:?}"),
        }
    }

    /// Shows that it is still connected, and that no frame was on its way.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        self.socket.send(Message::text("PING")).unwrap();
        assert_eq!(self.message(), Message::text("PONG"));
    }

    pub fn ack(&mut self, notification: &Value) {
        self.send(json!({"messageType": "ack", "messageId": notification["messageId"]}));
    }

    /// The text of the next `count` notifications, which it acknowledges.
    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<String> {
        let mut texts = Vec::new();
        for _ in 0..count {
            let notification = self.frame();
            assert_eq!(notification["messageType"], "notification", "{notification}");
            self.ack(&notification);
            texts.push(notification["message"].as_str().unwrap().into());
        }
        texts
    }

    /// The text of what the mailbox holds, which also shows that no other frame was on its way.
    #[track_caller]
    pub fn waiting(&mut self) -> Vec<String> {
        let reply = self.call("getAllMessages", json!({}));
        reply["messages"]
            .as_array()
            .unwrap()
            .iter()
            .map(|mail| mail["message"].as_str().unwrap().into())
            .collect()
    }

    #[track_caller]
    pub fn expect_close(&mut self) -> u16 {
        match self.message() {
            Message::Close(Some(frame)) => frame.code.into(),
            other => panic!("expected a close frame, got {other:?}"),
        }
    }

    /// Closes in good order, so that every ack has been read. Returns the token.
    pub fn leave(mut self) -> String {
        self.socket.close(None).unwrap();
        while self.socket.read().is_ok() {}
        self.token
    }
}
