//! Each default limit on a size takes exactly that size, and refuses one more.

use serde_json::json;
use tungstenite::Message;

use crate::gcm::{self, Ccs};
use crate::harness::{Browser, Device, Http, Mode, Response, Sender, Server};

#[track_caller]
fn expect_edge(limit: &str, size: usize, mut attempt: impl FnMut(usize) -> Response) {
    let (at, past) = (attempt(size), attempt(size + 1));
    assert!(at.status < 300, "{limit} refuses its own size: {at:?}");
    assert!(
        past.status >= 400 && (past.names(limit) || past.text().contains(limit)),
        "{limit} takes one more: {past:?}"
    );
}

#[test]
fn a_senders_sizes() {
    let server = Server::start(Mode::ANY, &gcm::settings(""));
    let ((_, path), endpoint) = (Device::absent(&server, "user"), Browser::new(&server).register(1, None));
    let post = |message: &str, fields| Sender::to(&server).post(&path, message, fields);
    expect_edge("limits.payload", 4096, |size| post(&"x".repeat(size), json!({})));
    expect_edge("limits.webpush_payload", 5632, |size| server.http().push(&endpoint, "", &"x".repeat(size)));
    expect_edge("limits.nesting", 64, |depth| {
        post("", json!({"deep": (1..depth).fold(json!(0), |inner, _| json!([inner]))}))
    });
    expect_edge("limits.http_body", 1 << 20, |size| {
        server.http().request("POST", "/token", "", " ".repeat(size))
    });

    let bare = Http::encode("GET", "/token", "", "");
    let get = |headers: String| server.http().request("GET", "/token", &headers, "");
    expect_edge("limits.http_head", 32 << 10, |size| {
        get(format!("A: {}\r\n", "b".repeat(size - bare.len() - 5)))
    });
    let own_headers = bare.iter().filter(|byte| **byte == b'\n').count() - 2;
    expect_edge("limits.http_headers", 128, |count| get("A: b\r\n".repeat(count - own_headers)));

    let stanza = |size: usize| format!("<presence>{}</presence>", "x".repeat(size - 21));
    let mut ccs = Ccs::new(&server, "123");
    ccs.send(&stanza(128 << 10)).expect_nothing();
    assert!(ccs.send(&stanza((128 << 10) + 1)).rest().contains("limits.xmpp_stanza"));
}

#[test]
fn a_devices_message() {
    let server = Server::start(Mode::ANY, "");
    let (mut browser, ping) =
        (Browser::new(&server), |size: usize| Message::text("{}".to_owned() + &" ".repeat(size - 2)));
    browser.socket.send(ping(16 << 10)).unwrap();
    assert_eq!(browser.frame(), json!({}));
    browser.socket.send(ping((16 << 10) + 1)).unwrap();
    assert_eq!(browser.expect_close(), 1009);
}

#[test]
fn the_counts_of_mail_and_subscriptions() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let endpoints: Vec<_> = (0..1000).map(|channel| browser.register(channel, None)).collect();
    assert_eq!(browser.call("register", json!({"channelID": Browser::channel(1000)}))["status"], 429);
    browser.leave();
    let mut http = server.http();
    for endpoint in &endpoints[..5] {
        for _ in 0..10 {
            http.send(Http::encode("POST", endpoint, "TTL: 600\r\n", "").repeat(100));
            assert!((0..100).all(|_| http.response().status == 201));
        }
        assert!(http.push(endpoint, "", "").status == 429);
    }
    assert!(http.push(&endpoints[5], "", "").text().contains("limits.device_messages"));
}
