//! SIGHUP. Senders, users and proxies are tested beside their own protocols.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustix::process::Signal;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::harness::{Device, Mode, PATIENCE, Sender, Server, Stream, eventually};
use crate::sleep::Radio;

const TLS: Mode = Mode { tls: true, ..Mode::ANY };

impl Server {
    /// Sends SIGHUP, and returns what it then logs.
    pub fn hang_up(&self) -> String {
        let before = self.log().len();
        self.signal(Signal::HUP);
        eventually("it has tried to reload", || self.log()[before..].contains("reloaded"));
        self.log().split_off(before)
    }

    #[track_caller]
    pub fn reload(&self, settings: &str) {
        self.configure(settings);
        let said = self.hang_up();
        assert!(!said.contains("not reloaded") && !said.contains("restart"), "{said}");
    }

    /// Puts another certificate and key in its files.
    pub fn renew(&self) {
        let made = rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap();
        fs::write(self.path("cert.pem"), made.cert.pem()).unwrap();
        fs::write(self.path("key.pem"), made.signing_key.serialize_pem()).unwrap();
    }

    /// TLS that trusts only the certificate that is in its file now.
    pub fn secure(&self, socket: TcpStream) -> Box<dyn Stream> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.path("cert.pem")).unwrap()).unwrap();
        let config =
            ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let session =
            ClientConnection::new(Arc::new(config.with_no_client_auth()), "localhost".try_into().unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Box::new(StreamOwned::new(session.unwrap(), socket))
    }

    pub fn serves_its_file_at(&self, address: SocketAddr) -> bool {
        self.secure(TcpStream::connect(address).unwrap()).flush().is_ok()
    }

    fn reloads(&self) -> [u64; 2] {
        ["applied", "refused"].map(|outcome| self.metric(&format!("reloads_total{{outcome=\"{outcome}\"}}")))
    }
}

fn networks(tables: &[(u8, &str)]) -> String {
    let table = |(mnc, range): &(u8, &str)| {
        format!("[[wakeup.networks]]\nmcc = 214\nmnc = {mnc}\nranges = '{range}'\n")
    };
    format!("[wakeup]\nidle_close = '1s'\nretries = []\n{}", String::from_iter(tables.iter().map(table)))
}

#[test]
fn every_listener_gets_the_new_certificate_and_no_socket_is_dropped() {
    let mut server = Server::prepare(TLS);
    server.configure("admin.tls = true\ngcm.xmpp_listen = '127.0.0.1:0'\nmonitor.tls_listen = '127.0.0.1:0'");
    // The harness would wait for a plain admin port.
    let log = fs::File::create(server.path("log")).unwrap();
    server.adopt(server.command().stderr(log).spawn().unwrap());
    server.await_listener();
    let (mut device, mut sender) = (Device::new(&server), Sender::to(&server));
    let path = device.subscribe("app");
    sender.send(&path, "before");
    let listeners = ["TLS on https://", "admin on https://", "XMPP on tls://", "monitors on tls://"];
    let are_renewed =
        || listeners.map(|words| server.serves_its_file_at(server.logged_address(words).unwrap()));

    server.renew();
    assert_eq!(are_renewed(), [false; 4]);
    server.hang_up();
    assert_eq!(are_renewed(), [true; 4]);
    sender.send(&path, "still here");
    assert_eq!(device.take(2), ["before", "still here"]);
}

#[test]
fn one_bad_part_keeps_all_of_the_old() {
    let server = Server::start(TLS, "");
    let sender = "[[gcm.senders]]\nid = '1'\napi_key = 'hunter2'\n";
    let takes_the_key =
        || server.http().request("POST", "/gcm/send", "Authorization: key=hunter2\r\n", "").status != 401;
    let network =
        "[[wakeup.networks]]\nnetid = 'a'\nranges = '::1'\nproxy = 'https://127.0.0.1:1'\nca = 'absent'";
    let refuses = |settings: String, cause: &str| {
        server.configure(&settings);
        let said = server.hang_up();
        assert!(said.contains("not reloaded") && said.contains(cause) && said.lines().count() == 1, "{said}");
        // The harness trusts only the first certificate.
        assert!(!takes_the_key() && !said.contains("hunter2"));
    };
    server.renew();
    refuses(format!("{sender}password = 'hunter2"), "line 5");
    refuses(sender.repeat(2), "gcm.senders[1]");
    refuses(format!("{sender}{network}"), "wakeup.networks[0].ca");
    fs::write(server.path("key.pem"), rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    refuses(sender.into(), "does not serve");
    assert_eq!(server.reloads(), [0, 4]);
}

#[test]
fn other_changes_are_named_and_wait_for_a_restart() {
    let server = Server::start(Mode::ANY, "limits.ttl = '1d'\nlimits.payload = 100");
    // The flag still beats the file.
    server.configure("token_key = 'hunter2'\nlimits.payload = '100'\nio = 'epoll'");
    for _ in 0..2 {
        let said = server.hang_up();
        assert!(
            said.contains("need an upgrade or a restart: limits.ttl, token_key\n")
                && !said.contains("hunter2"),
            "{said}"
        );
    }
    assert_eq!(server.http().request("GET", "/token", "", "").status, 200);
    assert_eq!(server.reloads(), [2, 0]);
}

#[test]
fn the_first_entry_of_a_list_needs_no_restart() {
    let server = Server::start(Mode::ANY, "");
    server.configure("[[wakeup.networks]]\nnetid = 'lab'\nranges = ['127.0.0.1']");
    assert!(!server.hang_up().contains("restart"));
    assert_eq!(server.admin().request("GET", "/api/stats", "", "").json()["networks"][0]["name"], "lab");
}

#[test]
fn a_device_sleeps_only_while_a_network_reaches_it() {
    let server = Server::start(Mode::ANY, &networks(&[(1, "127.0.0.0/8"), (2, "127.0.0.0/8")]));
    let radio = Radio::on("127.0.0.1");
    let [mut narrowed, mut moved] = ["1", "2"].map(|mnc| {
        let mut device = Device::new(&server);
        let path = device.subscribe(mnc);
        // Unacknowledged mail keeps it awake until the reload is over.
        Sender::to(&server).send(&path, "wait");
        device.frame();
        assert_eq!(device.sign_in(radio.offer(mnc))["pushMode"], "udp");
        let mail = device.frame();
        (device, mail, path)
    });
    server.reload(&networks(&[(2, "127.0.0.0/8"), (1, "127.0.0.2")]));
    [&mut narrowed, &mut moved].into_iter().for_each(|(device, mail, _)| device.ack(mail));
    assert_eq!(moved.0.expect_close(), 4774);
    // By the time that another has slept, it would have.
    radio.sleeper_in("2", &server);
    narrowed.0.expect_nothing();

    server.reload(&networks(&[(1, "127.0.0.0/8")]));
    assert_eq!(narrowed.0.expect_close(), 4774);
    Sender::to(&server).send(&moved.2, "owed while its network is gone");
    Sender::to(&server).send(&narrowed.2, "hi");
    radio.expect_datagram();
    radio.expect_no_datagram();
    server.reload(&networks(&[(2, "127.0.0.0/8")]));
    radio.expect_datagram();
}

#[test]
fn a_relay_renews_its_certificate() {
    let mut relay = Server::prepare(TLS);
    relay.relay("");
    relay.renew();
    assert!(!relay.serves_its_file_at(relay.address));
    relay.hang_up();
    assert!(relay.serves_its_file_at(relay.address));
    assert_eq!(relay.reloads(), [1, 0]);
}

#[test]
fn a_sighup_during_the_start_is_heeded_after_it() {
    let (mut relay, mut node) = (Server::prepare(Mode::ANY), Server::prepare(Mode::ANY));
    relay.relay("");
    relay.signal(Signal::STOP);
    node.configure(&format!("[channel]\ninbound_relays = '{0}'\noutbound_routers = '{0}'", relay.address));
    node.spawn(node.command());
    node.signal(Signal::HUP);
    relay.signal(Signal::CONT);
    node.await_listener();
    node.await_log("reloaded");
    assert_eq!(node.reloads(), [1, 0]);
}
