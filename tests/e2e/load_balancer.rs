//! Whose address is believed, as the rates by address show it. The proxy is 127.0.0.2, and clients' addresses
//! beyond loopback are only ever text in a header.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use crate::harness::{Device, Http, Mode, PATIENCE, Response, Sender, Server};

in_every_mode! { a_proxy_header_is_believed_from_a_trusted_address_only, each_socket_is_known_by_its_own_address }

const PROXY: &str = "127.0.0.2";
const STRANGER: &str = "127.0.0.3";
const V1: &[u8] = b"PROXY TCP4 192.0.2.1 127.0.0.1 1000 80\r\n";

/// One a second of each of these `rates`, and `more` of the table `[load_balancer]`.
fn start(mode: Mode, rates: &[&str], more: &str) -> Server {
    let rates = String::from_iter(rates.iter().map(|rate| format!("address_{rate}_rate = 1\n")));
    let balancer = format!("[load_balancer]\ntrusted = '{PROXY}'\n{more}");
    Server::start(
        mode,
        &format!("[limits]\naddress_burst = '3s'\naddress_exempt = '127.0.0.1'\n{rates}{balancer}"),
    )
}

fn dial(source: &str, to: SocketAddr) -> TcpStream {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.set_tcp_nodelay(true)).unwrap();
    socket.connect(&to.into()).unwrap();
    socket.into()
}

fn over(server: &Server, socket: TcpStream) -> Http {
    Http::over(if server.mode.tls { server.secure(socket) } else { Box::new(socket) })
}

/// `header` goes ahead of TLS, `step` bytes at a time.
fn connect(server: &Server, source: &str, header: &[u8], step: usize) -> Http {
    let mut socket = dial(source, server.address);
    header.chunks(step).for_each(|piece| socket.write_all(piece).unwrap());
    over(server, socket)
}

/// With a field that means nothing to the server.
fn v2(source: &str) -> Vec<u8> {
    let source = source.parse::<std::net::Ipv6Addr>().unwrap().octets();
    [b"\r\n\r\n\0\r\nQUIT\n\x21\x21\0\x28", &source[..], &[0; 16], b"\0\x01\0\x02\xe0\0\x01x"].concat()
}

/// Asks until it is refused for this `rate`, and returns the address that was charged.
#[track_caller]
fn charged(rate: &str, ask: impl FnMut() -> Response) -> String {
    let refusal = std::iter::repeat_with(ask).take(100).find(|response| response.status >= 400).unwrap();
    assert_eq!((refusal.status, refusal.header("retry-after")), (429, Some("1")), "{refusal:?}");
    assert!(refusal.names(&format!("limits.address_{rate}_rate")), "{refusal:?}");
    refusal.header("rouse-client").unwrap().into()
}

fn token(http: &mut Http, headers: &str) -> Response {
    http.request("GET", "/token", headers, "")
}

fn refusals(server: &Server, reason: &str) -> u64 {
    server.metric(&format!("address_refusals_total{{reason=\"{reason}\"}}"))
}

fn a_proxy_header_is_believed_from_a_trusted_address_only(mode: Mode) {
    let server =
        start(mode, &["request"], "proxy_protocol = ['listen', 'tls.listen']\nheader = 'x-forwarded-for'");
    for (source, header, step, client) in [
        (PROXY, V1, 1, "192.0.2.1"),
        (PROXY, &v2("2001:db8::1"), 100, "2001:db8::1"),
        (PROXY, &v2("::ffff:192.0.2.2"), 7, "192.0.2.2"),
        (STRANGER, &[], 1, STRANGER),
    ] {
        let mut http = connect(&server, source, header, step);
        assert_eq!(charged("request", || token(&mut http, "X-Forwarded-For: 192.0.2.9\r\n")), client);
    }
    let mut check = connect(&server, PROXY, b"PROXY UNKNOWN\r\n", 100);
    assert!((0..10).all(|_| token(&mut check, "").status == 200));

    let mut device =
        Device::over(connect(&server, PROXY, &v2("2001:db8:1::1"), 100).0.into_inner(), &server.token());
    device.sign_in(serde_json::json!({}));
    Sender::to(&server).send(&device.subscribe("app"), "hi");
    assert_eq!(device.take(1), ["hi"]);

    let mut bare = Http::over(Box::new(dial(PROXY, server.address)));
    assert!(token(&mut bare, "").names("load_balancer.trusted must start with one"));
    bare.expect_end();
    let (mut forger, mut answer) = (dial(STRANGER, server.address), Vec::new());
    forger.write_all(V1).and_then(|()| forger.read_to_end(&mut answer)).unwrap();
    const ALERT: u8 = 21;
    let is_told = String::from_utf8_lossy(&answer).contains("only load_balancer.trusted may send one");
    assert!(if mode.tls { answer[0] == ALERT } else { is_told }, "{answer:?}");
    assert_eq!(["request_rate", "bad_proxy_header"].map(|reason| refusals(&server, reason)), [4, 1]);
}

/// More arrive at once than a ring has accepts under way.
fn each_socket_is_known_by_its_own_address(mode: Mode) {
    let settings = "[limits]\naddress_request_rate = 1\naddress_burst = '1s'";
    let server = Server::with_shards(mode, 1, settings);
    server.signal(rustix::process::Signal::STOP);
    let sources = (10..50).map(|host| format!("127.0.0.{host}"));
    let sockets = Vec::from_iter(sources.map(|source| (dial(&source, server.address), source)));
    server.signal(rustix::process::Signal::CONT);
    for (socket, source) in sockets {
        let mut http = over(&server, socket);
        assert_eq!(charged("request", || token(&mut http, "")), source);
    }
}

#[test]
fn a_listener_on_ipv6_knows_both_kinds_of_address() {
    let settings = "listen = '[::ffff:127.0.0.1]:0'\ntls = {listen = '[::1]:0', cert = 'cert.pem', key = 'key.pem'}\n\
                    limits = {address_request_rate = 1, address_burst = '1s'}";
    let server = Server::start(Mode::ANY, settings);
    let mut four = Http::over(Box::new(dial(STRANGER, ([127, 0, 0, 1], server.address.port()).into())));
    assert_eq!(charged("request", || token(&mut four, "")), STRANGER);
    let mut six = Http::over(server.connect_to(server.logged_address("TLS on https://").unwrap()));
    assert_eq!(charged("request", || token(&mut six, "")), "::1");
}

#[test]
fn a_request_may_come_with_the_header_and_an_unfinished_header_times_out() {
    let more = "proxy_protocol = 'listen'";
    let server = Server::start(
        Mode::ANY,
        &format!("limits.request_timeout = '1s'\n[load_balancer]\ntrusted = '{PROXY}'\n{more}"),
    );
    let together = [V1, &Http::encode("GET", "/token", "", "")].concat();
    assert_eq!(connect(&server, PROXY, &together, 1000).response().status, 200);
    connect(&server, PROXY, &V1[..20], 100).expect_end();
}

#[test]
fn only_the_chosen_header_is_believed_and_only_from_a_trusted_address() {
    let headers =
        "X-Forwarded-For: 192.0.2.9, 192.0.2.1\r\nForwarded: for=192.0.2.9, for=\"[2001:db8::1]:5\"\r\n";
    for (header, client) in [("X-Forwarded-For", "192.0.2.1"), ("forwarded", "2001:db8::1")] {
        let server = start(Mode::ANY, &["request"], &format!("header = '{header}'"));
        let [mut proxy, mut stranger] = [PROXY, STRANGER].map(|source| connect(&server, source, &[], 1));
        assert_eq!(charged("request", || token(&mut proxy, headers)), client);
        assert_eq!(charged("request", || token(&mut stranger, headers)), STRANGER);
        // The proxy's other clients share its connection, and not the refusal.
        assert_eq!(
            token(&mut proxy, &headers.replace('1', "7").replace("2007:db8::7", "2001:db8:7::")).status,
            200
        );
    }
}

#[test]
fn new_connections_are_counted_across_shards_and_by_upgrade_behind_a_proxy() {
    let server = start(Mode::ANY, &["connection"], "header = 'x-forwarded-for'");
    assert_eq!(charged("connection", || token(&mut connect(&server, STRANGER, &[], 1), "")), STRANGER);
    let forwarded = "X-Forwarded-For: 192.0.2.1\r\n";
    assert!((0..10).all(|_| token(&mut connect(&server, PROXY, &[], 1), forwarded).status == 200));
    assert!((0..10).all(|_| token(&mut server.http(), "").status == 200));
    let upgrade = format!("{forwarded}{}", Http::UPGRADE);
    assert_eq!(charged("connection", || token(&mut connect(&server, PROXY, &[], 1), &upgrade)), "192.0.2.1");
    assert_eq!(refusals(&server, "connection_rate"), 2);
}
