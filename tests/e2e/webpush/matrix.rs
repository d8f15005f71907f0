//! The Matrix push gateway.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::clock::absent_browser;
use crate::harness::{Browser, Http, Mode, Redis, Response, Server, eventually};
use crate::secrets::secrets;

const GATEWAY: &str = "/_matrix/push/v1/notify";

/// Not the server's `public_url`, which a pushkey need not have.
fn pushkey(path: &str) -> String {
    format!("https://push.example.com{path}")
}

fn request(mut notification: Value, pushkeys: &[impl AsRef<str>]) -> String {
    let device =
        |key: &str| json!({"app_id": "im.example", "pushkey": key, "data": {}, "tweaks": {"sound": "a"}});
    notification["devices"] = pushkeys.iter().map(|key| device(key.as_ref())).collect();
    json!({"notification": notification}).to_string()
}

fn post(server: &Server, body: &str) -> Response {
    server.http().request("POST", GATEWAY, "Content-Type: application/json\r\n", body)
}

fn notify(server: &Server, notification: Value, pushkeys: &[impl AsRef<str>]) -> Response {
    post(server, &request(notification, pushkeys))
}

fn event(id: &str) -> Value {
    json!({"event_id": id})
}

#[track_caller]
fn expect_rejected(response: &Response, pushkeys: &[&str]) {
    assert_eq!((response.status, response.json()), (200, json!({"rejected": pushkeys})));
}

#[track_caller]
fn expect_error(response: &Response, status: u16, code: &str, named: &str) {
    let body = response.json();
    assert!(response.status == status && body["errcode"] == code, "{} {body}", response.status);
    assert!(body["error"].as_str().unwrap().contains(named), "{body}");
    assert!(body["rejected"].is_null() && !response.text().contains("/wpush/"), "{body}");
    assert_eq!(response.header("retry-after").is_some(), [429, 503].contains(&status));
}

/// What is inside the next body's wrapper.
#[track_caller]
fn take(browser: &mut Browser) -> Value {
    serde_json::from_str::<Value>(&browser.take(1)[0]).unwrap()["notification"].take()
}

#[test]
fn an_app_discovers_the_gateway_and_nothing_else_of_matrix() {
    let server = Server::start(Mode::ANY, "");
    let mut http = server.http();
    let found = http.request("GET", GATEWAY, "", "");
    assert_eq!((found.status, found.text().as_str()), (200, r#"{"unifiedpush":{"gateway":"matrix"}}"#));
    assert_eq!(found.header("content-type"), Some("application/json"));
    assert_eq!(http.request("OPTIONS", GATEWAY, "", "").status, 204);
    expect_error(&http.request("PUT", GATEWAY, "", "{}"), 405, "M_UNRECOGNIZED", "Method");
    expect_error(&http.request("GET", "/_matrix/client/versions", "", ""), 404, "M_UNRECOGNIZED", GATEWAY);
}

#[test]
fn a_notification_outlives_kill_9_and_arrives_wrapped_without_its_devices() {
    let mut server = Server::start(Mode::ANY, "");
    let (uaid, path) = absent_browser(&server);
    let notification = json!({
        "event_id": "$1", "room_id": "!a:example.com", "type": null, "user_is_target": true, "org.\"new\"": [0.5, -1],
        "counts": {"unread": 2}, "content": {"body": "ünï \"🚀\"\n\0", "devices": ["the content's own"]},
    });
    expect_rejected(&notify(&server, notification.clone(), &[pushkey(&path)]), &[]);
    server.restart();
    let frame = Browser::returning(&server, &uaid).frame();
    assert_eq!(frame["channelID"], Browser::channel(1));
    assert_eq!(frame["headers"], json!({"encoding": "aes128gcm"}));
    let body: Value = serde_json::from_str(&Browser::text_of(&frame)).unwrap();
    assert_eq!(body, json!({"notification": notification}));
}

#[test]
fn only_foreign_bound_and_gone_pushkeys_are_rejected_and_none_is_logged() {
    let server = Server::start(Mode::ANY, "log.level = 'debug'");
    let mut browser = Browser::new(&server);
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let bound = pushkey(&browser.register(1, Some(&URL_SAFE_NO_PAD.encode(key.public_key()))));
    let [gone, good] = [2, 3].map(|channel| pushkey(&browser.register(channel, None)));
    browser.call("unregister", json!({"channelID": Browser::channel(2)}));
    let (cut, with_query) = (&good[..good.len() - 4], format!("{good}?up=1"));

    let all = ["\"not\" a URL", &bound, &gone, &with_query, cut, &gone, &with_query];
    expect_rejected(&notify(&server, event("$1"), &all), &[all[0], &bound, &gone, cut]);
    assert_eq!(take(&mut browser), event("$1"));
    browser.expect_nothing();
    for (key, cause) in [(cut, "of this server"), (&bound, "VAPID"), (&gone, "unsubscribed")] {
        assert!(notify(&server, event("$2"), &[key]).names(cause));
        assert!(!server.log().contains(key.rsplit('/').next().unwrap()));
    }
    expect_rejected(&notify(&server, event("$3"), &[""; 0]), &[]);
}

#[test]
fn a_full_mailbox_is_retried_and_does_not_hold_up_the_other_devices() {
    let server = Server::start(Mode::ANY, "limits.subscription_messages = 1");
    let [(_, full), (uaid, other)] = [(); 2].map(|()| absent_browser(&server));
    server.http().push_all(&full, "", &["fills it"]);
    let response = notify(&server, event("$1"), &["foreign".into(), pushkey(&full), pushkey(&other)]);
    expect_error(&response, 429, "M_LIMIT_EXCEEDED", "limits.subscription_messages");
    assert_eq!(take(&mut Browser::returning(&server, &uaid)), event("$1"));
}

#[test]
fn pipelined_notifications_keep_their_order_however_many_devices_each_has() {
    let server = Server::start(Mode::ANY, "");
    let (mut browser, mut others) = (Browser::new(&server), Browser::new(&server));
    let mut pushkeys = Vec::from_iter((0..3).map(|channel| pushkey(&others.register(channel, None))));
    pushkeys.push(pushkey(&browser.register(1, None)));
    let (events, mut http) = (Vec::from_iter((0..12).map(|id| event(&format!("${id}")))), server.http());
    http.send(Vec::from_iter(events.iter().enumerate().flat_map(|(index, event)| {
        Http::encode("POST", GATEWAY, "", request(event.clone(), &pushkeys[index % 4..]))
    })));
    for event in events {
        expect_rejected(&http.response(), &[]);
        assert_eq!(take(&mut browser), event);
    }
}

#[test]
fn only_low_priority_waits_for_a_device_that_wants_urgent_mail() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let pushkeys = [pushkey(&browser.register(1, None))];
    browser.call("urgency", json!({"min": "high"}));
    let [low, high, unstated] = [json!({"prio": "low"}), json!({"prio": "high"}), json!({})];
    for notification in [&low, &high, &unstated] {
        expect_rejected(&notify(&server, notification.clone(), &pushkeys), &[]);
    }
    assert_eq!([take(&mut browser), take(&mut browser)], [high, unstated]);
    browser.call("urgency", json!({"min": "low"}));
    assert_eq!(take(&mut browser), low);
}

#[test]
fn a_large_notification_loses_its_content_and_then_all_but_its_ids() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let pushkeys = [pushkey(&browser.register(1, None))];
    let ids = json!({"event_id": "$1", "room_id": "!a", "counts": {"unread": 1}, "prio": "high"});
    let with = |mut notification: Value, name: &str, value: Value| {
        notification[name] = value;
        notification
    };
    let named = with(ids.clone(), "room_name", "Lobby".into());
    let saying = |size| with(named.clone(), "content", json!({"body": "x".repeat(size)}));
    let room = 4096 - json!({"notification": saying(0)}).to_string().len();
    let long_name = with(saying(0), "room_name", "é".repeat(30_000).into());
    for (sent, delivered) in
        [(saying(room), saying(room)), (saying(room + 1), named.clone()), (long_name, ids)]
    {
        expect_rejected(&notify(&server, sent, &pushkeys), &[]);
        assert_eq!(take(&mut browser), delivered);
    }
}

#[test]
fn content_that_cannot_be_parsed_is_left_out() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let pushkeys = [pushkey(&browser.register(1, None))];
    let rest = json!({"a_name": "\"content\":{", "counts": {"unread": 1}, "event_id": "$1"});
    let mut notification = rest.clone();
    notification["content"] = json!({"body": "}\"]\\", "content": {}, "odd": "ODD"});
    let template = request(notification, &pushkeys);
    for odd in [&("[".repeat(500) + &"]".repeat(500)), &"9".repeat(400), r#""\ud800""#] {
        expect_rejected(&post(&server, &template.replace("\"ODD\"", odd)), &[]);
        assert_eq!(take(&mut browser), rest);
    }
}

#[test]
fn the_limits_on_payload_and_ttl_apply() {
    let server = Server::start(Mode::ANY, "limits = { webpush_payload = 100, ttl = '1s' }");
    let mut browser = Browser::new(&server);
    let pushkeys = [pushkey(&browser.register(1, None))];
    let long = "x".repeat(100);
    expect_rejected(&notify(&server, json!({"event_id": "$1", "content": {"body": long}}), &pushkeys), &[]);
    assert_eq!(take(&mut browser), event("$1"));
    expect_error(&notify(&server, event(&long), &pushkeys), 413, "M_TOO_LARGE", "limits.webpush_payload");
    browser.leave();
    expect_rejected(&notify(&server, event("$2"), &pushkeys), &[]);
    eventually("it expires", || server.messages("expired") > 0);
}

#[test]
fn a_malformed_request_gets_a_matrix_error_and_sends_nothing() {
    let server = Server::start(Mode::ANY, "limits.http_body = '32KiB'");
    let mut browser = Browser::new(&server);
    let good = pushkey(&browser.register(1, None));
    let whole = request(json!({"content": {}}), &[&good]);
    for body in ["", "[]", "}", "{\"a\\", &whole[..whole.len() - 1]] {
        expect_error(&post(&server, body), 400, "M_NOT_JSON", "JSON object");
    }
    for body in ["{}", r#"{"notification":[]}"#, r#"{"notification":{"devices":{}}}"#] {
        expect_error(&post(&server, body), 400, "M_BAD_JSON", "notification.devices");
    }
    for device in [json!({}), json!(null), json!({"pushkey": 7}), json!({"pushkey": "x".repeat(1025)})] {
        let body = json!({"notification": {"devices": [{"pushkey": good}, device]}});
        expect_error(&post(&server, &body.to_string()), 400, "M_BAD_JSON", "pushkey");
    }
    expect_rejected(&notify(&server, event("$1"), &["x"; 100]), &["x"]);
    expect_error(&notify(&server, event("$1"), &[&good; 101]), 413, "M_TOO_LARGE", "100 devices");
    let head = format!("POST {GATEWAY} HTTP/1.1\r\nHost: h\r\nContent-Length: 40000\r\n\r\n");
    expect_error(&server.http().send(head).response(), 413, "M_TOO_LARGE", "limits.http_body");
    browser.expect_nothing();
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn nothing_is_rejected_while_a_secret_is_missing_or_the_store_is_down() {
    let mut redis = Redis::start("");
    let start = |digits| Server::start(Mode::ANY, &format!("store = '{}'\n{}", redis.url(), secrets(digits)));
    let (behind, ahead) = (start("1"), start("21"));
    behind.await_log("has a secret that this one lacks");
    let pushkeys = ["foreign".into(), pushkey(&absent_browser(&ahead).1)];
    expect_error(&notify(&behind, event("$1"), &pushkeys[1..]), 503, "M_UNKNOWN", "lacks a secret");
    expect_rejected(&notify(&ahead, event("$1"), &pushkeys), &["foreign"]);
    redis.kill();
    expect_error(&notify(&ahead, event("$2"), &pushkeys), 503, "M_UNKNOWN", "the store");
}
