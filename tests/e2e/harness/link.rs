use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use serde_json::{Value, json};

use super::{PATIENCE, Server, Stream};

/// One end of a link of the Channel Service.
pub struct Link {
    pub stream: BufReader<Box<dyn Stream>>,
    /// What the other end began with.
    pub hello: Value,
}

impl Link {
    /// Connected to `rouse relay`, and silent so far.
    pub fn to(relay: &Server) -> Self {
        Self { stream: BufReader::new(relay.connect()), hello: Value::Null }
    }

    /// Says hello to `rouse relay` with these further fields.
    pub fn join(relay: &Server, mut fields: Value) -> Self {
        let mut link = Self::to(relay);
        (fields["type"], fields["version"]) = ("hello".into(), 1.into());
        link.send(fields);
        link.hello = link.line();
        link
    }

    pub fn service(relay: &Server, name: &str) -> Self {
        Self::join(relay, json!({"role": "service", "service": name}))
    }

    /// The other end may close before it has all.
    pub fn send_text(&mut self, text: &str) {
        _ = self.stream.get_mut().write_all(text.as_bytes()).and_then(|()| self.stream.get_mut().flush());
    }

    pub fn send(&mut self, line: Value) {
        self.send_text(&format!("{line}\n"));
    }

    pub fn deliver(&mut self, device: &str, id: &str, body: &str) {
        self.send(json!({"type": "deliver", "device": device, "service": "CHAT", "id": id, "body": body}));
    }

    pub fn ack(&mut self, line: &Value) {
        self.send(json!({"type": "ack", "service": line["service"], "seq": line["seq"]}));
    }

    /// The next line, or `None` once the link has ended.
    pub fn try_line(&mut self) -> Option<Value> {
        let mut line = String::new();
        let outcome = self.stream.read_line(&mut line);
        assert!(!outcome.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock), "no line came");
        line.ends_with('\n').then(|| serde_json::from_str(&line).unwrap())
    }

    #[track_caller]
    pub fn line(&mut self) -> Value {
        self.try_line().expect("the link has ended")
    }

    /// Shows that all it has sent has been read, and that no line was on its way.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        self.send(json!({"type": "ping"}));
        assert_eq!(self.line(), json!({"type": "pong"}));
    }

    pub fn expect_end(&mut self) {
        while self.try_line().is_some() {}
    }
}

/// Plays an Inbound Relay or an Outbound Router for a node to dial.
pub struct Peer {
    pub address: SocketAddr,
    links: mpsc::Receiver<Link>,
    is_up: Arc<AtomicBool>,
}

impl Peer {
    pub fn listen() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (sender, links) = mpsc::channel();
        let peer = Self { address: listener.local_addr().unwrap(), links, is_up: Arc::new(true.into()) };
        let is_up = peer.is_up.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().filter(|_| is_up.load(Ordering::SeqCst)) {
                socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.set_nodelay(true)).unwrap();
                let mut link = Link { stream: BufReader::new(Box::new(socket)), hello: Value::Null };
                let Some(hello) = link.try_line() else { continue };
                link.send(json!({"type": "hello", "version": 1}));
                if sender.send(Link { hello, ..link }).is_err() {
                    break;
                }
            }
        });
        peer
    }

    /// While it is down it hangs up on new links.
    pub fn set_up(&self, is_up: bool) {
        self.is_up.store(is_up, Ordering::SeqCst);
    }

    /// The next link that it has answered.
    pub fn link(&self) -> Link {
        self.links.recv_timeout(PATIENCE).unwrap()
    }
}
