//! Sleep, and wake-ups by datagram, all on loopback.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use serde_json::{Value, json};

use crate::harness::{Device, Mode, PATIENCE, Sender, Server, eventually, numbered};

in_every_mode! { a_sleeping_device_is_woken_once_for_a_burst }

pub fn settings(retries: &str) -> String {
    format!(
        "[wakeup]\nidle_close = '1s'\nretries = [{retries}]\n\
         [[wakeup.networks]]\nmcc = 214\nmnc = '07'\nranges = ['127.0.0.1/32', '::1/128']"
    )
}

/// Where a handset listens while it sleeps.
pub struct Radio(UdpSocket);

impl Radio {
    pub fn on(ip: &str) -> Self {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub fn offer(&self, mnc: &str) -> Value {
        let address = self.address();
        json!({
            "interface": {"ip": address.ip(), "port": address.port().to_string()},
            "mobilenetwork": {"mcc": "214", "mnc": mnc},
        })
    }

    /// A device that subscribed and was put to sleep: its token, and its push URL's path.
    pub fn sleeper(&self, server: &Server) -> (String, String) {
        self.sleeper_in("7", server)
    }

    pub fn sleeper_in(&self, mnc: &str, server: &Server) -> (String, String) {
        let mut device = Device::new(server);
        let path = device.subscribe(&device.token.clone());
        assert_eq!(device.sign_in(self.offer(mnc))["pushMode"], "udp");
        assert_eq!(device.expect_close(), 4774);
        (device.token, path)
    }

    #[track_caller]
    pub fn expect_datagram(&self) {
        let mut datagram = [0; 100];
        let size = self.0.recv(&mut datagram).unwrap();
        assert_eq!(datagram[..size], *format!("NOTIFY {}", self.address()).as_bytes());
    }

    #[track_caller]
    pub fn expect_no_datagram(&self) {
        self.0.set_nonblocking(true).unwrap();
        assert_eq!(self.0.recv(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
        self.0.set_nonblocking(false).unwrap();
    }
}

fn a_sleeping_device_is_woken_once_for_a_burst(mode: Mode) {
    let server = Server::start(mode, &settings("'10m'"));
    let radio = Radio::on("127.0.0.1");
    let (token, path) = radio.sleeper(&server);
    for _ in 0..2 {
        Sender::to(&server).send_all(&path, &numbered(0..50));
        radio.expect_datagram();
        // It gives no address this time, and sleeps again at the one that the server kept.
        let mut device = Device::connect(&server, &token);
        let reply = device.call("getAllMessages", json!({"uatoken": token}));
        assert_eq!(reply["messages"].as_array().unwrap().iter().map(|mail| device.ack(mail)).count(), 50);
        assert_eq!(device.expect_close(), 4774);
        radio.expect_no_datagram();
    }
}

#[test]
fn a_device_is_woken_over_ipv6() {
    let server = Server::start(Mode::ANY, &format!("listen = '[::1]:0'\n{}", settings("")));
    let radio = Radio::on("::1");
    let (token, path) = radio.sleeper(&server);
    Sender::to(&server).send(&path, "hi");
    radio.expect_datagram();
    assert_eq!(Device::returning(&server, &token).take(1), ["hi"]);
}

#[test]
fn only_a_reachable_device_with_nothing_unacknowledged_sleeps() {
    let server = Server::start(Mode::ANY, &settings(""));
    let (radio, outside) = (Radio::on("127.0.0.1"), Radio::on("127.0.0.2"));
    let no_port =
        json!({"interface": {"ip": "127.0.0.1", "port": 0}, "mobilenetwork": {"mcc": 214, "mnc": 7}});
    let mut awake = [json!({}), radio.offer("08"), outside.offer("07"), no_port].map(|offer| {
        let mut device = Device::connect(&server, &server.token());
        assert_eq!(device.sign_in(offer)["pushMode"], "ws");
        device
    });
    let mut busy = Device::new(&server);
    Sender::to(&server).send(&busy.subscribe("busy"), "unacknowledged");
    busy.frame();
    busy.sign_in(radio.offer("07"));
    let notification = busy.frame();

    // By the time that two others have gone to sleep in turn, each of these has had its chance.
    radio.sleeper(&server);
    radio.sleeper(&server);
    awake.iter_mut().for_each(|device| assert!(device.waiting().is_empty()));
    assert_eq!(server.metric("closes_total{reason=\"asleep\"}"), 2);
    busy.ack(&notification);
    assert_eq!(busy.expect_close(), 4774);
}

#[test]
fn wake_ups_are_retried_across_a_restart_and_then_stop() {
    let mut server = Server::start(Mode::ANY, &settings("'2s', '300ms'"));
    let (radio, witness) = (Radio::on("127.0.0.1"), Radio::on("127.0.0.1"));
    let (_, path) = radio.sleeper(&server);
    server.restart();
    Sender::to(&server).send(&path, "hi");
    radio.expect_datagram();
    // A synced write, behind which the attempt is on disk too.
    Device::absent(&server, "anyone");
    server.restart();
    radio.expect_datagram();
    radio.expect_datagram();

    let (_, other) = witness.sleeper(&server);
    Sender::to(&server).send(&other, "a whole round, for comparison");
    (0..3).for_each(|_| witness.expect_datagram());
    radio.expect_no_datagram();
    Sender::to(&server).send(&path, "new mail starts a new round");
    radio.expect_datagram();
}

#[test]
fn a_device_that_returns_with_no_address_is_not_woken() {
    let server = Server::start(Mode::ANY, &settings(""));
    let (radio, witness) = (Radio::on("127.0.0.1"), Radio::on("127.0.0.1"));
    let ((token, path), (_, other)) = (radio.sleeper(&server), witness.sleeper(&server));
    Device::returning(&server, &token).leave();
    Sender::to(&server).send(&path, "waits");
    Sender::to(&server).send(&other, "wakes");
    witness.expect_datagram();
    eventually("the datagram is counted", || server.metric("wakeups_total") == 1);
    radio.expect_no_datagram();
}

#[test]
fn a_sleeper_is_woken_before_it_would_be_forgotten_and_forgotten_only_if_it_does_not_answer() {
    let server = Server::start(Mode::ANY, &format!("limits.absence = '3s'\n{}", settings("'10m'")));
    let (dead, alive) = (Radio::on("127.0.0.1"), Radio::on("127.0.0.1"));
    let ((token, path), (_, dead_path)) = (alive.sleeper(&server), dead.sleeper(&server));
    let is_gone = |path: &str| Sender::to(&server).post(path, "", json!({"ttl": 0})).status == 404;
    eventually("the one that does not answer is forgotten", || {
        alive.expect_datagram();
        let mut device = Device::connect(&server, &token);
        device.sign_in(alive.offer("7"));
        assert_eq!(device.expect_close(), 4774);
        server.admin().request("POST", "/api/lookup", "", format!("{}{dead_path}", server.url())).status
            == 404
    });
    (0..4).for_each(|_| dead.expect_datagram());
    assert!(is_gone(&dead_path) && !is_gone(&path));
}
