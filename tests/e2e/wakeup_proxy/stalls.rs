//! Callers that stall, or send too much.

use super::routes::{form, wake};
use super::{BEARER, TOKEN, proxy};
use crate::sleep::Radio;

#[test]
fn a_request_is_bounded_in_size_and_time() {
    let proxy = proxy("[limits]\nrequest_timeout = '500ms'");
    let post = "POST /wakeup HTTP/1.1\r\nHost: localhost\r\n";
    let stalls = [
        (post.to_owned(), 408),
        (format!("{post}Content-Length: 9\r\n\r\nip="), 408),
        (format!("{post}Content-Length: 4097\r\n\r\n"), 413),
        (format!("{post}Padding: {}", "x".repeat(40_000)), 431),
        ("\0\0\0\r\n\r\n".into(), 400),
    ];
    let mut silent = proxy.http();
    let callers = stalls.map(|(bytes, status)| {
        let mut http = proxy.http();
        http.send(bytes);
        (http, status)
    });
    for (mut http, status) in callers {
        assert_eq!(http.response().status, status);
        http.expect_end();
    }
    silent.expect_end();
}

#[test]
fn an_unreadable_request_gets_its_cause_and_a_tracking_id_and_is_counted() {
    let proxy = proxy("[limits]\nrequest_timeout = '500ms'\nkeep_alive = '1s'\nhttp_headers = 20");
    let post = "POST /wakeup HTTP/1.1\r\nHost: localhost\r\n";
    let chunked = format!("{post}Transfer-Encoding: chunked\r\n\r\n");
    let requests = [
        (post.to_owned(), 408, "over limits.request_timeout"),
        (format!("{post}Content-Length: 4097\r\n\r\n"), 413, "Body too big: over 4096 bytes"),
        (format!("{chunked}1001\r\n{}\r\n", "x".repeat(4097)), 413, "Body too big: over 4096 bytes"),
        (format!("{post}Padding: {}\r\n\r\n", "x".repeat(40_000)), 431, "Head too big"),
        (format!("{post}{}\r\n", "A: b\r\n".repeat(20)), 431, "Too many headers"),
        ("\0\0\0\r\n\r\n".into(), 400, "Malformed HTTP request"),
        ("GET /status HTTP/1.1\r\n\r\n".into(), 400, "Malformed HTTP request: send one Host"),
        (format!("{chunked}zz\r\n"), 400, "Malformed HTTP request"),
        (format!("{post}Transfer-Encoding: gzip, chunked\r\n\r\n"), 501, "Unknown Transfer-Encoding"),
        (format!("{post}Expect: more\r\n\r\n"), 417, "Unknown Expect"),
    ];
    // Each is sent as a connection's first request, and again pipelined behind a good one.
    for (request, status, cause) in requests {
        for good in ["", "GET /status HTTP/1.1\r\nHost: localhost\r\n\r\n"] {
            let mut http = proxy.http();
            http.send(format!("{good}{request}"));
            if !good.is_empty() {
                assert_eq!(http.response().status, 200);
            }
            let response = http.response();
            assert!(
                response.status == status && response.text().starts_with(cause),
                "{request:.80}: {response:?}"
            );
            assert_eq!(response.header("x-tracking-id").map(str::len), Some(36));
            http.expect_end();
        }
    }
    assert_eq!(proxy.metric("wakeup_proxy_replies_total{status=\"431\"}"), 4);
}

#[test]
fn an_idle_connection_outlasts_the_request_timeout_and_a_slow_request_on_it_does_not() {
    let proxy = proxy("[limits]\nrequest_timeout = '500ms'\nkeep_alive = '10m'");
    let (mut kept, mut stalled) = (proxy.http(), proxy.http());
    assert_eq!(kept.request("GET", "/status", "", "").status, 200);
    assert_eq!(stalled.request("GET", "/status", "", "").status, 200);
    assert_eq!(stalled.send("GET /sta").response().status, 408);
    assert_eq!(kept.request("GET", "/status", "", "").status, 200);
}

#[test]
fn a_call_may_expect_100_continue_and_come_in_chunks() {
    let (proxy, radio) = (proxy(""), Radio::on("127.0.0.1"));
    let (mut http, form) = (proxy.http(), form(radio.address()));
    http.send("POST /wakeup HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n");
    assert_eq!(http.response().status, 100);
    assert_eq!(http.send(format!("{:x}\r\n{form}\r\n0\r\n\r\n", form.len())).response().status, 200);
    radio.expect_datagram();
    let head =
        http.send("HEAD /status HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").head().unwrap();
    assert_eq!((head.status, head.header("content-length")), (200, Some("2")));
    http.expect_end();
}

#[test]
fn stalled_strangers_make_way_for_a_server() {
    let proxy = proxy(&format!("token = '{TOKEN}'\n[limits]\nconnections = 8\nrequest_timeout = '10m'"));
    let (radio, mut kept) = (Radio::on("127.0.0.1"), proxy.http());
    let form = form(radio.address());
    assert_eq!(kept.request("POST", "/wakeup", BEARER, &form).status, 200);
    let mut strangers: Vec<_> = (0..50).map(|_| proxy.http()).collect();
    assert_eq!(wake(&proxy, &form).status, 200);
    assert_eq!(kept.request("POST", "/wakeup", BEARER, &form).status, 200);
    strangers[..46].iter_mut().for_each(|stranger| stranger.expect_end());
}
