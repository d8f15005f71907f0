//! Open-Xchange UDP push over loopback. Multicast needs a network of its own, so it is in `tests/interop/`.

mod clients;
mod peers;
mod route;

use std::net::{SocketAddr, UdpSocket};

use serde_json::json;

use crate::harness::{Mode, PATIENCE, Response, Server, eventually, private_address};

const ROUTE: &str = "/api/udp-push/events";
const CONTEXT: u32 = 5678;

struct Node {
    server: Server,
    udp: SocketAddr,
}

impl Node {
    /// `settings` follow `[udp_push]`.
    fn start(settings: &str) -> Self {
        Self::on(&private_address().to_string(), settings)
    }

    fn on(listen: &str, settings: &str) -> Self {
        let mut node = Self { server: Server::prepare(Mode::ANY), udp: listen.parse().unwrap() };
        node.restart(settings);
        node
    }

    /// With SIGKILL, and at the same address.
    fn restart(&mut self, settings: &str) {
        self.server.configure(&format!("[udp_push]\nlisten = '{}'\n{settings}", self.udp));
        self.server.restart();
        self.udp = self.server.await_address("UDP push on udp://");
    }

    fn post(&self, headers: &str, body: impl AsRef<[u8]>) -> Response {
        self.server.admin().request("POST", ROUTE, headers, body)
    }

    #[track_caller]
    fn raise(&self, folder: u32, module: u32, users: &[u32]) {
        let response = self.post("", event(folder, module, users));
        assert_eq!(response.status, 202, "{}", response.text());
    }

    fn metric(&self, name: &str) -> u64 {
        self.server.metric(&format!("udp_push_{name}"))
    }

    #[track_caller]
    fn await_metric(&self, name: &str, value: u64) {
        eventually(&format!("{name} is {value}"), || self.metric(name) == value);
    }

    #[track_caller]
    fn await_refused(&self, reason: &str, count: u64) {
        self.await_metric(&format!("refused_total{{reason=\"{reason}\"}}"), count);
    }
}

fn event(folder: u32, module: u32, users: &[u32]) -> String {
    json!({"folder": folder, "module": module, "context": CONTEXT, "users": users}).to_string()
}

/// A client or a peer. It writes and reads `|` for the separator.
struct Socket {
    socket: UdpSocket,
    address: SocketAddr,
}

impl Socket {
    fn on(ip: &str) -> Self {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { address: socket.local_addr().unwrap(), socket }
    }

    #[track_caller]
    fn registered(node: &Node, user: u32) -> Self {
        let client = Self::on("127.0.0.1");
        client.register(node, user);
        client
    }

    #[track_caller]
    fn register(&self, node: &Node, user: u32) {
        self.send(node, &format!("1|{user}|{CONTEXT}|"));
        assert_eq!(self.read(node), "OK|");
    }

    fn send(&self, node: &Node, body: &str) {
        self.send_whole(node, &format!("1337|{}|{body}", body.len()));
    }

    fn send_whole(&self, node: &Node, datagram: &str) {
        self.socket.send_to(datagram.replace('|', "\x01").as_bytes(), node.udp).unwrap();
    }

    /// The next datagram, which must be from the node's register socket.
    #[track_caller]
    fn read(&self, node: &Node) -> String {
        let mut buffer = [0; 4096];
        let (length, source) = self.socket.recv_from(&mut buffer).unwrap();
        assert_eq!(source, node.udp);
        str::from_utf8(&buffer[..length]).unwrap().replace('\x01', "|")
    }

    /// A node sends in order, so whatever it had for this socket would come before the `OK`.
    #[track_caller]
    fn expect_nothing(&self, node: &Node) {
        self.register(node, 0);
    }
}
