//! The HTTP transport, against endpoints on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use super::{basic, inflate, messages, number, settings, start};
use crate::harness::{Channel, Mode, PATIENCE, Server, eventually, reserve_port};

pub const ALLOWED: &str = "http_hosts = ['127.0.0.1']\nretries = ['50ms', '400ms']";

pub struct Endpoint(TcpListener);

pub struct Call {
    socket: BufReader<TcpStream>,
    head: String,
    body: Vec<u8>,
}

impl Endpoint {
    pub fn new() -> Self {
        // A server may go on calling after this is dropped, and must not reach another test.
        let listener = TcpListener::bind(("127.0.0.1", reserve_port())).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn url(&self) -> String {
        format!("http://{}/hook?key=hunter", self.0.local_addr().unwrap())
    }

    pub fn monitor(&self, server: &Server, fields: &str) -> u32 {
        server.monitor("DataPoint", &format!("monTransportType=http monTransportUrl={} {fields}", self.url()))
    }

    pub fn call(&self) -> Call {
        let mut accepted = None;
        eventually("the endpoint is called", || {
            self.0.accept().map(|(socket, _)| accepted = Some(socket)).is_ok()
        });
        let (mut socket, mut head) = (BufReader::new(accepted.unwrap()), String::new());
        socket.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
        while !head.ends_with("\r\n\r\n") {
            assert!(socket.read_line(&mut head).unwrap() > 0);
        }
        let mut body =
            vec![
                0;
                head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap()
            ];
        socket.read_exact(&mut body).unwrap();
        Call { socket, head, body }
    }

    pub fn is_uncalled(&self) -> bool {
        self.0.accept().is_err()
    }
}

impl Call {
    /// `status` may go on with header lines.
    pub fn answer(mut self, status: &str) -> Self {
        write!(self.socket.get_mut(), "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
            .unwrap();
        self
    }

    pub fn numbers(&self) -> Vec<usize> {
        messages(&self.body).iter().map(number).collect()
    }
}

#[test]
fn blocks_are_sent_in_order_with_the_token_which_is_never_shown() {
    let (server, endpoint) = (start(ALLOWED), Endpoint::new());
    let fields = "monTransportMethod=POST monTransportToken=me:hunter monCompression=zlib \
        monBatchSize=2 monBatchDuration=60";
    let monitor = endpoint.monitor(&server, fields);
    assert_eq!(server.field(monitor, "monStatus"), "CONNECTING");
    Channel::new(&server).count(0..4);
    for numbers in [[0, 1], [2, 3]] {
        let mut call = endpoint.call().answer("204 No Content");
        let authorization = basic("me", "hunter").replacen('A', "a", 1);
        for line in [
            "POST /hook?key=hunter ",
            "content-type: application/json",
            "content-encoding: deflate",
            &authorization,
        ] {
            assert!(call.head.contains(line), "{}", call.head);
        }
        call.body = inflate(&call.body);
        assert_eq!(call.numbers(), numbers);
    }
    server.await_field(monitor, "monWaitingEvents", 0);
    assert_eq!(server.field(monitor, "monStatus"), "ACTIVE");
    assert!(
        !server.ws("GET", "Monitor", "").text().contains("me:hunter") && !server.log().contains("hunter")
    );
}

#[test]
fn a_block_is_tried_again_with_growing_gaps_and_goes_by_no_redirect_or_proxy() {
    let (mut server, endpoint, elsewhere) = (Server::prepare(Mode::ANY), Endpoint::new(), Endpoint::new());
    server.configure(&settings(Mode::ANY, ALLOWED));
    let mut command = server.command();
    command.env("http_proxy", elsewhere.url()).env("ALL_PROXY", elsewhere.url());
    server.launch(command);
    let monitor =
        endpoint.monitor(&server, "monTransportToken=None monConnectTimeout=500 monResponseTimeout=500");
    Channel::new(&server).count(0..2);

    let first = endpoint.call().answer(&format!("307 Moved\r\nLocation: {}", elsewhere.url()));
    assert!(first.head.starts_with("PUT ") && !first.head.contains("authorization"));
    let (second, failed_at) = (endpoint.call(), Instant::now());
    second.answer("500 Broken");
    let unanswered = endpoint.call();
    assert!(failed_at.elapsed() >= Duration::from_millis(400) && unanswered.body == first.body);
    assert_eq!(endpoint.call().answer("200 OK").numbers(), [0]);
    assert_eq!(endpoint.call().numbers(), [1]);
    assert!(
        elsewhere.is_uncalled()
            && server.metric("monitor_failed_calls_total") >= 3
            && !server.log().contains("hunter")
    );

    // The block that was under way comes again after a kill.
    server.await_field(monitor, "monWaitingEvents", 1);
    Channel::new(&server).subscribe();
    server.kill();
    while !endpoint.is_uncalled() {}
    server.restart();
    let event = messages(&endpoint.call().body).remove(0);
    assert_eq!((number(&event), &event["replay"]), (1, &true.into()));
}

#[test]
fn a_monitor_that_keeps_failing_is_disabled_until_it_is_put_again() {
    let (mut server, endpoint) = (start(ALLOWED), Endpoint::new());
    let monitor = endpoint.monitor(&server, "");
    // Its host leaves the list, which is one way to fail.
    server.configure(&settings(Mode::ANY, "retries = ['50ms']\ndisable_after = '200ms'"));
    server.restart();
    Channel::new(&server).count(0..1);
    server.await_field(monitor, "monStatus", "DISABLED");
    assert!(server.field(monitor, "monLastError").contains("monitor.http_hosts"));

    server.configure(&settings(Mode::ANY, ALLOWED));
    server.restart();
    let mut device = Channel::new(&server);
    device.count(1..2);
    device.subscribe();
    assert!(server.field(monitor, "monStatus") == "DISABLED" && endpoint.is_uncalled());
    assert_eq!(server.ws("PUT", &format!("Monitor/{monitor}"), "").status, 200);
    device.count(2..3);
    assert_eq!([(); 2].map(|()| endpoint.call().answer("200 OK").numbers()), [[0], [2]]);
}
