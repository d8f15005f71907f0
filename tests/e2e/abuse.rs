//! Thousands of clients at their worst. Memory stays under a cap, and a good device is served throughout.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::harness::{Browser, Device, Http, Mode, Sender, Server, Stream, eventually, length};
use crate::websocket::frame;

in_every_mode! { a_mob_is_held_to_the_budget, running_out_of_descriptors_costs_the_connected_nothing }

const BUFFERS: u64 = 4 << 20;

/// What the process may grow by beside its buffers: the store's share, and then each socket's, with TLS.
const ALLOWANCE: u64 = 24 << 20;
const ALLOWANCE_A_SOCKET: u64 = 10 << 10;

/// A device that behaves, with its sender.
struct Bystander(Device, Sender, String);

impl Bystander {
    fn new(server: &Server) -> Self {
        let mut device = Device::new(server);
        let path = device.subscribe("bystander");
        let mut bystander = Self(device, Sender::to(server), path);
        bystander.expect_service();
        bystander
    }

    #[track_caller]
    fn expect_service(&mut self) {
        self.1.send(&self.2, "unaffected");
        assert_eq!(self.0.take(1), ["unaffected"]);
    }
}

/// Each opens a connection, does its worst, and returns the socket to be held open.
const MISDEEDS: [fn(&Server) -> TcpStream; 4] = [
    // A handshake that never ends: TLS's or HTTP's.
    |server| {
        let mut socket = TcpStream::connect(server.address).unwrap();
        let start: &[u8] =
            if server.mode.tls { b"\x16\x03\x01\x40\x00\x01" } else { b"GET / HTTP/1.1\r\nA: " };
        _ = socket.write_all(&[start, &[b'a'; 16_000]].concat());
        socket
    },
    |server| hold(server.connect(), &Http::encode("POST", "/notify/x", "", [b' '; 100_000])[..60_000]),
    |server| hold(Browser::new(server).into_stream(), &frame(0x81, &[b' '; 16_000])[..15_000]),
    |server| hold(Browser::new(server).into_stream(), &frame(0x01, &[b' '; 16_000])),
];

/// Writes for as long as the server reads, and reads nothing.
fn hold(mut stream: Box<dyn Stream>, bytes: &[u8]) -> TcpStream {
    stream.tcp().set_write_timeout(Some(Duration::from_millis(50))).unwrap();
    _ = stream.write_all(bytes).and_then(|()| stream.flush());
    stream.tcp().try_clone().unwrap()
}

fn a_mob_is_held_to_the_budget(mode: Mode) {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let patient = "request_timeout = '10m'\nsign_in_timeout = '10m'\nkeep_alive = '10m'";
    let server = Server::start(mode, &format!("[limits]\nbuffer_memory = {BUFFERS}\n{patient}"));
    let (mut bystander, mut mob) = (Bystander::new(&server), Vec::new());
    // The backlogs come first, so that the cap need not allow for the store's tables filling and flushing.
    let backlogs = Vec::from_iter((0..length(5, 30)).map(|round| {
        let (token, path) = Device::absent(&server, &format!("deaf {round}"));
        bystander.1.post_all(&path, vec![Sender::body(&"x".repeat(4000), json!({})); 200]);
        token
    }));
    server.forget_peak_memory();
    let before = server.memory("VmRSS");

    for token in backlogs {
        for misdeed in MISDEEDS {
            mob.extend((0..100).map(|_| misdeed(&server)));
            bystander.expect_service();
        }
        // A reader that never reads, with a backlog and a flood of pings.
        let mut deaf = Device::over(server.connect_with(Some(4096), rustls::DEFAULT_VERSIONS), &token);
        deaf.sign_in(json!({}));
        mob.push(hold(deaf.socket.into_inner(), &frame(0x89, &[0; 125]).repeat(50_000)));
        // One that registers without end, and never reads the answers.
        let register = |number| json!({"messageType": "register", "channelID": Browser::channel(number)});
        let flood = (0..2000).flat_map(|number| frame(0x81, register(number).to_string().as_bytes()));
        mob.push(hold(Browser::new(&server).into_stream(), &Vec::from_iter(flood)));
        bystander.expect_service();
    }

    eventually("the buffers are within the limit", || server.metric("buffered_bytes") <= BUFFERS);
    assert!(server.metric("closes_total{reason=\"over_budget\"}") > 0);
    let (growth, sockets) = (server.memory("VmHWM") - before, mob.len() as u64);
    println!("{sockets} sockets grew it by {} MB", growth / 1_000_000);
    assert!(growth < BUFFERS + ALLOWANCE + sockets * ALLOWANCE_A_SOCKET * u64::from(mode.tls), "{growth}");
    drop(mob);
    eventually("nothing is held", || {
        server.metric("buffered_bytes") == 0 && server.metric("connections") == 2
    });
    bystander.expect_service();
}

fn running_out_of_descriptors_costs_the_connected_nothing(mode: Mode) {
    let mut server = Server::prepare(mode);
    server.configure("store = 'embedded'\nlimits.request_timeout = '10m'");
    server.launch_after("ulimit -n 200");
    let mut bystander = Bystander::new(&server);
    let mob: Vec<_> = (0..700).map(|_| TcpStream::connect(server.address).unwrap()).collect();
    // Enough that the store opens new files meanwhile.
    let text = "x".repeat(4000);
    for _ in 0..30 {
        bystander.1.post_all(&bystander.2, vec![Sender::body(&text, json!({})); 100]);
        bystander.0.take(100);
    }
    drop(mob);
    eventually("the mob has gone", || server.metric("connections") == 2);
    assert!(Device::new(&server).waiting().is_empty());
    assert!(!server.log().contains("ERROR"));
}
