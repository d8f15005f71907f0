//! Health checks as load balancers send them, and the admin port's answers to what it does not have.

use std::io::Write;
use std::net::TcpStream;

use crate::harness::{Device, Http, Mode, PATIENCE, Redis, Server, eventually};

in_every_mode! { a_check_is_answered_behind_any_proxy_header }

const PROXIED: &str = "[load_balancer]\ntrusted = '127.0.0.1'\nproxy_protocol = ['listen', 'tls.listen']";

const HEADERS: [&[u8]; 4] = [
    b"PROXY TCP4 127.0.0.1 127.0.0.1 1000 80\r\n",
    b"PROXY UNKNOWN\r\n",
    // Version 2 with addresses and padding, and then LOCAL.
    b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x11\x7f\0\0\x01\x7f\0\0\x01\x03\xe8\0\x50\x04\0\x02\0\0",
    b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0",
];

fn connect(server: &Server, header: &[u8]) -> Http {
    let mut socket = TcpStream::connect(server.address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.set_nodelay(true)).unwrap();
    socket.write_all(header).unwrap();
    Http::over(if server.mode.tls { server.secure(socket) } else { Box::new(socket) })
}

/// Each method and path, in HAProxy's way: HTTP/1.0 with no header at all.
#[track_caller]
fn expect_healthy(connect: impl Fn() -> Http) {
    for (path, text) in [("/readyz", "ready\n"), ("/healthz", "ok\n"), ("/readyz?from=lb", "ready\n")] {
        for method in ["GET", "HEAD", "OPTIONS"] {
            let (mut http, mut answer) = (connect(), String::new());
            http.send(format!("{method} {path} HTTP/1.0\r\n\r\n"));
            std::io::Read::read_to_string(&mut http.0, &mut answer).unwrap();
            let (head, body) = answer.split_once("\r\n\r\n").unwrap();
            assert_eq!(
                (&head[9..12], body),
                ("200", if method == "HEAD" { "" } else { text }),
                "{method} {path}"
            );
        }
    }
}

fn a_check_is_answered_behind_any_proxy_header(mode: Mode) {
    let server = Server::start(mode, PROXIED);
    for header in HEADERS {
        expect_healthy(|| connect(&server, header));
    }
}

#[test]
fn a_check_needs_no_proxy_header_and_gains_nothing_else_by_that() {
    let server = Server::start(Mode::ANY, "");
    expect_healthy(|| server.http());
    expect_healthy(|| server.admin());
    assert_eq!(server.http().request("POST", "/readyz", "", "").header("allow"), Some("GET, HEAD, OPTIONS"));

    let server = Server::start(Mode::ANY, PROXIED);
    expect_healthy(|| server.http());
    let check = Http::encode("GET", "/readyz", Http::UPGRADE, "");
    let both = [check, Http::encode("GET", "/token", "", "")].concat();
    let (start, rest) = both.split_at(6);
    let mut http = connect(&server, start);
    assert_eq!(http.send(rest).response().text(), "ready\n");
    http.expect_end();
    assert_eq!(server.http().request("GET", "/readyzz", "", "").status, 400);
}

#[test]
fn a_full_server_answers_as_its_admin_port_does() {
    let server = Server::start(Mode::ANY, "limits.connections = 3");
    let _held = [server.http(), server.http(), server.http()];
    eventually("it is full", || server.http().request("GET", "/token", "", "").status == 503);
    expect_healthy(|| server.http());
}

#[test]
#[ignore = "needs redis-server"]
fn readiness_follows_the_store_and_gives_no_cause() {
    let mut redis = Redis::start("");
    let server = Server::start(Mode::ANY, &redis.settings(""));
    let _device = Device::new(&server);
    let ask = |path| server.http().request("GET", path, "", "");
    assert_eq!(ask("/readyz").status, 200);
    redis.kill();
    eventually("it is not ready", || ask("/readyz").status == 503);
    let answer = ask("/readyz");
    assert_eq!((answer.text().as_str(), answer.header("rouse-detail")), ("not ready\n", None));
    assert_eq!(ask("/healthz").status, 200);
    redis.restart();
    eventually("it is ready", || ask("/readyz").status == 200);
}

#[test]
fn the_admin_port_says_what_it_does_not_have() {
    let server = Server::start(Mode::ANY, "");
    for path in ["/health", "/token", "/api/broadcast", "/api/broadcasts/"] {
        let response = server.admin().request("GET", path, "", "");
        assert!(
            response.status == 404 && response.text().contains("this is the admin port"),
            "{path}: {response:?}"
        );
    }
    for (path, allowed) in [("/metrics", "GET,HEAD"), ("/api/broadcasts/x", "PUT,DELETE")] {
        let response = server.admin().request("POST", path, "", "");
        assert_eq!((response.status, response.header("allow")), (405, Some(allowed)));
        assert!(response.text().contains("method"), "{path}");
    }
}
