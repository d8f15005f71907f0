//! The proxy alone.

use std::io::Read;
use std::net::{SocketAddr, TcpListener, TcpStream};

use serde_json::json;
use socket2::{Domain, Socket, Type};

use super::{BEARER, TOKEN, proxy};
use crate::commands::failure;
use crate::harness::{Http, Response, Server, eventually, rouse};
use crate::sleep::Radio;

pub fn form(target: SocketAddr) -> String {
    format!("ip={}&port={}", target.ip(), target.port())
}

pub fn wake(proxy: &Server, form: &str) -> Response {
    proxy.http().request("POST", "/wakeup", BEARER, form)
}

fn await_metric(proxy: &Server, line: &str) {
    eventually(line, || proxy.admin().request("GET", "/metrics", "", "").text().contains(line));
}

#[test]
fn every_form_of_call_sends_one_datagram() {
    let proxy = proxy("");
    for radio in [Radio::on("127.0.0.1"), Radio::on("::1")] {
        let (form, mut http) = (form(radio.address()), proxy.http());
        for path in ["/wakeup", "/wakeup/v1"] {
            let query = format!("{path}?{}&proto=udp&netid=ignored", form.replace(':', "%3A"));
            for response in [http.request("POST", path, "", &form), http.request("GET", &query, "", "")] {
                assert_eq!((response.status, &*response.text()), (200, "Accepted"));
                radio.expect_datagram();
            }
        }
        radio.expect_no_datagram();
    }
    assert_eq!(proxy.metric("wakeups_total"), 8);
    assert_eq!(proxy.metric("wakeup_proxy_replies_total{status=\"200\"}"), 8);
}

#[test]
fn a_tcp_wake_up_connects_writes_and_closes() {
    let (proxy, handset) = (proxy(""), TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, mut heard) = (handset.local_addr().unwrap(), String::new());
    assert_eq!(wake(&proxy, &(form(address) + "&proto=tcp")).status, 200);
    await_metric(&proxy, "rouse_wakeup_proxy_tcp_total{outcome=\"sent\"} 1");
    handset.accept().unwrap().0.read_to_string(&mut heard).unwrap();
    assert_eq!(heard, format!("NOTIFY {address}"));
}

#[test]
fn tcp_wake_ups_are_bounded_in_number_and_time() {
    let proxy = proxy("tcp_connections = 1\ntcp_timeout = '1s'");
    // With its backlog full, it answers no further connection.
    let deaf = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    deaf.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).and_then(|()| deaf.listen(0)).unwrap();
    let address = deaf.local_addr().unwrap().as_socket().unwrap();
    let _filler = TcpStream::connect(address).unwrap();
    let (call, mut http) = (Http::encode("POST", "/wakeup", "", form(address) + "&proto=tcp"), proxy.http());
    assert_eq!(http.send(call.repeat(2)).response().status, 200);
    let refusal = http.response();
    assert!(refusal.status == 429 && refusal.text().contains("tcp_connections"), "{refusal:?}");
    await_metric(&proxy, "rouse_wakeup_proxy_tcp_total{outcome=\"timed_out\"} 1");
    assert_eq!(http.send(call).response().status, 200);
}

#[test]
fn a_bad_call_names_its_field_and_sends_nothing() {
    let (proxy, outside) = (proxy(""), Radio::on("127.0.0.2"));
    let port = outside.address().port();
    for (form, field) in [
        ("", "ip"),
        ("ip=localhost&port=PORT", "ip"),
        ("ip=%ff%00&port=PORT", "ip"),
        ("ip=127.0.0.2&port=PORT", "ip"),
        ("ip=127.0.0.2&port=PORT&proto=tcp", "ip"),
        ("ip=::ffff:127.0.0.2&port=PORT", "ip"),
        ("ip=127.0.0.1&%69p=127.0.0.2&port=PORT", "ip"),
        ("ip=127.0.0.1", "port"),
        ("ip=127.0.0.1&port=0", "port"),
        ("ip=127.0.0.1&port=65536", "port"),
        ("ip=127.0.0.1&port=%2BPORT", "port"),
        ("ip=127.0.0.1&port=PORT&port=PORT", "port"),
        ("ip=127.0.0.1&port=PORT&proto=sctp", "proto"),
    ] {
        let response = wake(&proxy, &form.replace("PORT", &port.to_string()));
        assert!(response.status == 400 && response.text().starts_with(field), "{form}: {response:?}");
    }
    let (mut http, form) = (proxy.http(), format!("ip=127.0.0.1&port={port}"));
    assert_eq!(http.request("POST", "/wakeup?ip=127.0.0.2", "", &form).status, 400);
    assert_eq!(http.request("PUT", "/wakeup", "", &form).header("allow"), Some("GET, POST"));
    assert_eq!(http.request("POST", "/wakeup/v2", "", &form).status, 404);
    assert_eq!(proxy.metric("wakeups_total"), 0);
    outside.expect_no_datagram();
}

#[test]
fn a_subnets_broadcast_address_is_refused() {
    let (proxy, radio) = (proxy("ranges = ['127.0.0.0/8']"), Radio::on("127.0.0.1"));
    let response = wake(&proxy, &format!("ip=127.255.255.255&port={}", radio.address().port()));
    assert!(response.status == 400 && response.text().starts_with("ip"), "{response:?}");
}

#[test]
fn only_status_needs_no_token() {
    let (proxy, radio) = (proxy(&format!("token = '{TOKEN}'")), Radio::on("127.0.0.1"));
    let (mut http, call) = (proxy.http(), format!("/wakeup?{}", form(radio.address())));
    assert_eq!(http.request("GET", "/netinfo/v1", BEARER, "").status, 200);
    for header in ["", "Authorization: Bearer \r\n", "Authorization: Bearer hunter22\r\n"] {
        for path in [&call, "/netinfo/v1", "/metrics"] {
            let response = http.request("GET", path, header, "");
            assert_eq!((response.status, response.header("www-authenticate")), (401, Some("Bearer")));
        }
        assert_eq!(http.request("GET", "/status", header, "").status, 200);
    }
    radio.expect_no_datagram();
    assert_eq!(http.request("GET", &call, BEARER, "").status, 200);
    radio.expect_datagram();
    proxy.await_log("refused a call");
    assert!(proxy.log().matches("refused a call").count() == 1 && !proxy.log().contains(TOKEN));
}

#[test]
fn a_web_page_cannot_use_a_proxy_that_has_no_credentials() {
    let (proxy, radio) = (proxy(""), Radio::on("127.0.0.1"));
    let call = |headers: &str| {
        let head = format!("GET /wakeup?{} HTTP/1.1\r\n{headers}\r\n\r\n", form(radio.address()));
        proxy.http().send(head).response().status
    };
    for mark in
        ["Origin: null", "Sec-Fetch-Site: cross-site", "Referer: http://a/", "User-Agent: Mozilla/5.0"]
    {
        assert_eq!(call(&format!("Host: localhost\r\n{mark}")), 403, "{mark}");
    }
    assert_eq!(["Host: rebound.example:9000", "Host: 0.0.0.0:9000"].map(call), [403; 2]);
    radio.expect_no_datagram();
    assert_eq!(["Host: [::1]", "Host: [::1]:9000", "Host: 127.0.0.1:9000"].map(call), [200; 3]);
}

#[test]
fn an_address_past_its_rate_is_refused_and_no_other_is() {
    let proxy = proxy("address_rate = 1");
    let [first, neighbour, other] = ["127.0.0.1", "127.0.0.1", "::1"].map(Radio::on);
    assert_eq!(wake(&proxy, &form(first.address())).status, 200);
    let mapped = form(neighbour.address()).replace("ip=", "ip=::ffff:");
    let refusal = (0..10).map(|_| wake(&proxy, &mapped)).find(|response| response.status != 200).unwrap();
    assert_eq!((refusal.status, refusal.header("retry-after")), (429, Some("1")));
    assert_eq!(wake(&proxy, &form(other.address())).status, 200);
    eventually("the address is served again", || wake(&proxy, &mapped).status == 200);
    neighbour.expect_datagram();
}

#[test]
fn a_tracking_id_is_echoed_or_made() {
    let proxy = proxy("");
    let id = |header: &str| {
        proxy.http().request("GET", "/wakeup", header, "").header("x-tracking-id").unwrap().to_owned()
    };
    assert_eq!(id("X-Tracking-Id: call 7\r\n"), "call 7");
    let made = [id(""), id(&format!("x-tracking-id: {}\r\n", "7".repeat(200)))];
    assert!(made[0] != made[1] && made.iter().all(|id| id.len() == 36), "{made:?}");
}

#[test]
fn a_file_switches_it_off_and_netinfo_says_so() {
    let (proxy, radio) = (proxy("offline_file = 'off'\nmcc = 214\nmnc = 7\nnetid = 'es'"), Radio::on("::1"));
    let get = |path| proxy.http().request("GET", path, "", "");
    let netinfo = |offline| {
        let net = |range| {
            json!({
                "netid": "es", "mccmnc": "214-07", "range": range,
                "protocols": ["udp", "tcp"], "offline": offline,
            })
        };
        json!({"nets": [net("127.0.0.1/32"), net("::1/128")]})
    };
    assert_eq!((get("/status").status, get("/netinfo/v1").json()), (200, netinfo(false)));
    std::fs::write(proxy.path("off"), "").unwrap();
    eventually("it is off", || get("/status").status == 503);
    assert_eq!(
        (wake(&proxy, &form(radio.address())).status, get("/netinfo/v1").json()),
        (503, netinfo(true))
    );
    assert_eq!(proxy.metric("wakeup_proxy_online"), 0);
    radio.expect_no_datagram();
    std::fs::remove_file(proxy.path("off")).unwrap();
    eventually("it is on", || get("/status").status == 200);
}

#[test]
fn it_refuses_to_start_unguarded() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, cure) in [
        ("", "wakeup_proxy.ranges"),
        ("--ranges 127/8", "ranges"),
        ("--ranges ::1 --listen 0.0.0.0:0", "wakeup_proxy.token"),
        ("--ranges ::1 --listen [::]:0 --set wakeup_proxy.client_ca=ca.pem", "wakeup_proxy.token"),
        ("--ranges ::1 --set wakeup_proxy.tls_listen=0.0.0.0:0", "wakeup_proxy.client_ca"),
        ("--ranges ::1 --set wakeup_proxy.tls_listen=127.0.0.1:0", "tls.cert"),
        ("--ranges ::1 --set wakeup_proxy.client_ca=ca.pem", "wakeup_proxy.tls_listen"),
        ("--ranges ::1 --set wakeup_proxy.address_rate=0", "wakeup_proxy.address_rate"),
    ] {
        let error = failure(rouse(folder.path()).arg("wakeup-proxy").args(flags.split_whitespace()));
        assert!(error.contains(cure), "{flags}: {error}");
    }
}
