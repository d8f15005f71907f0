//! HTTP/1.1 as clients use it and misuse it.

use serde_json::json;

use crate::harness::{Device, Http, Mode, Sender, Server};

in_every_mode! {
    pipelined_requests_are_answered_in_order,
    a_chunked_body_follows_a_100_continue,
    a_refusal_survives_input_that_was_never_read,
    a_client_that_half_closes_still_gets_its_answer,
    an_upgrade_follows_earlier_requests,
}

fn pipelined_requests_are_answered_in_order(mode: Mode) {
    let server = Server::start(mode, "");
    let (_, path) = Device::absent(&server, "user");
    let round = [
        (Http::encode("POST", &path, "", Sender::body("hi", json!({}))), 200),
        (Http::encode("GET", "/nowhere", "", ""), 404),
        (
            Http::encode("POST", &format!("/notify/{}", "0".repeat(64)), "", Sender::body("hi", json!({}))),
            404,
        ),
        (Http::encode("GET", &path, "", ""), 405),
        (Http::encode("GET", "/token?cache=no", "", ""), 200),
    ];
    let mut http = server.http();
    http.send(round.iter().cycle().take(300).flat_map(|(request, _)| request.clone()).collect::<Vec<_>>());
    round.iter().cycle().take(300).for_each(|(_, status)| assert_eq!(http.response().status, *status));

    assert_ne!(
        http.send(Http::encode("HEAD", "/token", "", "")).head().unwrap().header("content-length"),
        Some("0")
    );
    let old = http.send("GET /token HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n").response();
    assert_eq!(old.header("connection"), Some("keep-alive"));
    assert_eq!(
        http.request("GET", "/token", "Connection: close\r\n", "").header("connection"),
        Some("close")
    );
    http.expect_end();
}

fn a_chunked_body_follows_a_100_continue(mode: Mode) {
    let server = Server::start(mode, "");
    let mut device = Device::new(&server);
    let path = device.subscribe("user");
    let mut http = server.http();
    http.send(format!(
        "POST {path} HTTP/1.1\r\nHost: h\r\nExpect: 100-Continue\r\nTransfer-Encoding: chunked\r\n\r\n"
    ));
    assert_eq!(http.response().status, 100);
    for chunk in (Sender::body("in pieces", json!({})) + &" ".repeat(900_000)).as_bytes().chunks(301) {
        http.send([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    assert_eq!(http.send("0\r\n\r\n").response().status, 200);
    assert_eq!(device.take(1), ["in pieces"]);
}

fn a_refusal_survives_input_that_was_never_read(mode: Mode) {
    let server = Server::start(mode, "");
    let many_headers = "A: b\r\n".repeat(127);
    for (request, status, limit) in [
        (b"\x00\x01 not HTTP\r\n\r\n".repeat(9000), 400, "HTTP/1.1"),
        (Http::encode("POST", "/notify/x", "", " ".repeat((1 << 20) + 1)), 413, "limits.http_body"),
        (
            b"POST / HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 9999999\r\n\r\n".into(),
            413,
            "limits.http_body",
        ),
        (
            Http::encode("GET", "/token", &format!("A: {}\r\n", "b".repeat(32 << 10)), ""),
            431,
            "limits.http_head",
        ),
        (Http::encode("GET", "/token", &many_headers, ""), 431, "limits.http_headers"),
        (b"POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: gzip\r\n\r\n".into(), 501, "chunked"),
    ] {
        let mut http = server.http();
        assert_eq!(http.request("GET", "/token", &many_headers[6..], "").status, 200);
        let response = http.send(request).response();
        assert!(response.status == status && response.names(limit), "{response:?}");
        http.expect_end();
    }
}

fn a_client_that_half_closes_still_gets_its_answer(mode: Mode) {
    let server = Server::start(mode, "");
    let (_, path) = Device::absent(&server, "user");
    let mut http = server.http();
    http.0.get_mut().finish_with(&Http::encode("POST", &path, "", Sender::body("hi", json!({}))));
    assert_eq!(http.response().status, 200);
    http.expect_end();
}

fn an_upgrade_follows_earlier_requests(mode: Mode) {
    let server = Server::start(mode, "");
    let (token, path) = Device::absent(&server, "user");
    let offer = format!("{}Sec-WebSocket-Protocol: chat, push-notification\r\n", Http::UPGRADE);
    let sign_in = json!({"messageType": "getAllMessages", "data": {"uatoken": token}}).to_string();
    for round in 1..=6 {
        let mut http = server.http();
        let post = Http::encode("POST", &path, "", Sender::body("hi", json!({})));
        let frames =
            [crate::websocket::frame(0x81, sign_in.as_bytes()), crate::websocket::frame(0x81, b"PING")];
        http.send([post, Http::encode("GET", "/any/path", &offer, ""), frames.concat()].concat());
        assert_eq!(http.response().status, 200);
        let upgrade = http.response();
        assert_eq!(upgrade.header("sec-websocket-accept"), Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
        assert_eq!(upgrade.header("sec-websocket-protocol"), Some("push-notification"));
        let mut device = Device::upgraded(http);
        assert_eq!(device.frame()["messages"].as_array().unwrap().len(), round);
        assert_eq!(device.message().to_text().unwrap(), "PONG");
    }
}

#[test]
fn a_bad_upgrade_is_refused() {
    let server = Server::start(Mode::ANY, "");
    let mut http = server.http();
    assert_eq!(http.request("POST", "/", Http::UPGRADE, "").status, 400);
    assert_eq!(http.request("GET", "/", &Http::UPGRADE.replace("dGhl", ""), "").status, 400);
    let old = http.request("GET", "/", &Http::UPGRADE.replace("13", "8"), "");
    assert_eq!((old.status, old.header("sec-websocket-version")), (426, Some("13")));
    assert_eq!((old.header("upgrade"), old.header("connection")), (Some("websocket"), Some("Upgrade")));
}

#[test]
fn a_page_of_another_origin_can_read_the_headers_that_explain_an_error() {
    let mut server = Server::start(Mode::ANY, "");
    let path = Device::new(&server).subscribe("app");
    server.configure("token_key = 'sesame'\nlimits.store_size = 1");
    server.restart();
    for (method, path, body, status, exposed) in [
        ("POST", &*path, String::new(), 400, "Rouse-Detail"),
        ("POST", &path, Sender::body("hi", json!({})), 503, "Rouse-Detail, Retry-After"),
        ("POST", &path, Sender::body("hi", json!({"signature": null})), 401, "WWW-Authenticate"),
        ("GET", &path, String::new(), 405, "Rouse-Detail, Allow"),
        ("GET", "/token", String::new(), 401, "WWW-Authenticate"),
        ("POST", "/gcm/send", String::new(), 401, "WWW-Authenticate"),
    ] {
        let response = server.http().request(method, path, "Origin: https://site.example\r\n", body);
        assert_eq!(
            (response.status, response.header("access-control-expose-headers")),
            (status, Some(exposed))
        );
    }
}

#[test]
fn both_versions_of_tls_are_served_and_plain_text_gets_an_alert() {
    let server = Server::start(Mode { tls: true, ..Mode::ANY }, "");
    for version in [&rustls::version::TLS12, &rustls::version::TLS13] {
        let mut device = Device::over(server.connect_with(None, &[version]), &server.token());
        assert_eq!(device.sign_in(json!({}))["status"], "REGISTERED");
    }
    let mut plain = Http::over(Box::new(std::net::TcpStream::connect(server.address).unwrap()));
    let mut answer = Vec::new();
    std::io::Read::read_to_end(&mut plain.send("GET / HTTP/1.1\r\n\r\n").0, &mut answer).unwrap();
    assert_eq!(answer.first(), Some(&21));
}
