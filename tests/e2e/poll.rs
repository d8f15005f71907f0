//! Long polling.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Device, Http, Mode, Redis, Response, Sender, Server, eventually_eq, numbered};

in_every_mode! {
    a_waiting_poll_gets_mail_at_once_and_again_until_it_is_acknowledged,
    a_poll_may_follow_other_requests_on_its_connection,
    a_waiting_poll_outlasts_an_upgrade,
}

fn request(token: &str, wait: u32, frames: &Value) -> Vec<u8> {
    Http::encode(
        "POST",
        &format!("/poll?wait={wait}"),
        &format!("Authorization: Bearer {token}\r\n"),
        frames.to_string(),
    )
}

#[track_caller]
fn poll(server: &Server, token: &str, frames: Value) -> Vec<Value> {
    items(server.http().send(request(token, 0, &frames)).response())
}

#[track_caller]
fn items(response: Response) -> Vec<Value> {
    assert_eq!((response.status, response.header("connection")), (200, Some("close")), "{}", response.text());
    response.json().as_array().unwrap().clone()
}

/// Returns once the server has it as the device's connection.
fn begin(server: &Server, token: &str, frames: Value) -> Http {
    let mut http = server.http();
    http.send(request(token, 3600, &frames));
    eventually_eq(|| server.metric("devices{dialect=\"notify\",state=\"live\"}"), 1);
    http
}

/// A new device's token, and its push URL's path.
fn subscribed(server: &Server) -> (String, String) {
    let token = server.token();
    let replies =
        poll(server, &token, json!([{"messageType": "registerWA", "data": Device::application(&token)}]));
    (token, url::Url::parse(replies[0]["url"].as_str().unwrap()).unwrap().path().into())
}

fn acks(notifications: &[Value]) -> Value {
    notifications.iter().map(|mail| json!({"messageType": "ack", "messageId": mail["messageId"]})).collect()
}

fn a_waiting_poll_gets_mail_at_once_and_again_until_it_is_acknowledged(mode: Mode) {
    let server = Server::start(mode, "");
    let (token, path) = subscribed(&server);
    let mut waiting = begin(&server, &token, json!([]));
    if mode.tls {
        eventually_eq(|| server.metric("tls_compactions_total"), 1);
    }
    Sender::to(&server).send(&path, "a \"first\" \u{0} é");
    let first = items(waiting.response());
    waiting.expect_end();
    assert_eq!(first[0]["message"], "a \"first\" \u{0} é");

    let frames = json!([{"messageType": "registerUA"}, {"messageType": "nonsense"}, {"messageType": "getRegisteredWA"}]);
    let again = poll(&server, &token, frames);
    assert_eq!(Vec::from_iter(again[..3].iter().map(|reply| &reply["statusCode"])), [200, 400, 200]);
    assert_eq!(again[3..], first);

    let mut waiting = begin(&server, &token, acks(&first));
    Sender::to(&server).send(&path, "second");
    assert_eq!(items(waiting.response())[0]["message"], "second");
    assert_eq!(Device::returning(&server, &token).take(1), ["second"]);
}

fn a_poll_may_follow_other_requests_on_its_connection(mode: Mode) {
    let server = Server::start(mode, "");
    let (token, path) = subscribed(&server);
    let push = Http::encode("POST", &path, "", Sender::body("pipelined", json!({})));
    let script = Http::encode("GET", "/push.js", "", "");
    let mut http = server.http();
    http.send([push, script.clone(), request(&token, 3600, &json!([])), script].concat());
    assert_eq!([http.response().status, http.response().status], [200; 2]);
    assert_eq!(items(http.response())[0]["message"], "pipelined");
    http.expect_end();
}

fn a_waiting_poll_outlasts_an_upgrade(mode: Mode) {
    let mut server = Server::upgradable(mode, "");
    let (token, path) = subscribed(&server);
    let mut waiting = begin(&server, &token, json!([]));
    server.upgrade();
    Sender::to(&server).send(&path, "after");
    assert_eq!(items(waiting.response())[0]["message"], "after");
}

#[test]
fn with_nothing_to_say_it_waits_no_longer_than_the_limit() {
    let server = Server::start(Mode::ANY, "limits = { poll_wait = '1s', silence = '100ms' }");
    let (token, began) = (server.token(), std::time::Instant::now());
    assert_eq!(server.http().send(request(&token, u32::MAX, &json!([]))).response().text(), "[]");
    assert!(began.elapsed().as_millis() >= 800);
    let bare =
        server.http().request("POST", "/poll?wait=0", &format!("authorization: bearer {token}\r\n"), "");
    assert_eq!(bare.text(), "[]");
    assert_eq!(server.metric("drops_total"), 0);
}

#[test]
fn a_backlog_comes_in_order_over_several_polls() {
    let server = Server::start(Mode::ANY, "");
    let (token, path) = subscribed(&server);
    let texts = Vec::from_iter(numbered(0..100).iter().map(|number| format!("{number:>4000}")));
    Sender::to(&server).send_all(&path, &texts);
    let (mut received, mut answer, mut polls) = (Vec::new(), poll(&server, &token, json!([])), 1);
    while !answer.is_empty() {
        received.extend(answer.iter().map(|mail| mail["message"].as_str().unwrap().to_owned()));
        (answer, polls) = (poll(&server, &token, acks(&answer)), polls + 1);
    }
    assert!(received == texts && polls > 2);
}

#[test]
fn it_is_its_devices_one_connection_and_is_told_of_a_stop() {
    let mut server = Server::start(Mode::ANY, "drain.spread = 0");
    let token = server.token();
    let mut waiting = begin(&server, &token, json!([]));
    let mut socket = Device::returning(&server, &token);
    assert_eq!(waiting.response().status, 409);
    let mut waiting = server.http();
    waiting.send(request(&token, 3600, &json!([])));
    assert_eq!(socket.expect_close(), 4409);
    drop(socket);
    server.signal(Signal::TERM);
    let response = waiting.response();
    assert!(response.status == 503 && response.header("retry-after").is_some(), "{response:?}");
    drop(waiting);
    server.await_success();
}

#[test]
fn a_bad_request_is_refused_with_its_cause_and_displaces_nobody() {
    let server = Server::start(Mode::ANY, "");
    let mut device = Device::new(&server);
    let bearer = format!("Authorization: Bearer {}\r\n", device.token);
    let large = json!([{"messageType": "x".repeat(20_000)}]).to_string();
    for (path, headers, body, status) in [
        ("/poll", "", "[]", 401),
        ("/poll", "Authorization: Bearer forged\r\n", "[]", 401),
        ("/poll?wait=-1", &bearer, "[]", 400),
        ("/poll?wait=", &bearer, "[]", 400),
        ("/poll", &bearer, "{}", 400),
        ("/poll", &bearer, "[1]", 400),
        ("/poll", &bearer, "[{", 400),
        ("/poll", &bearer, &large, 413),
    ] {
        assert_eq!(server.http().request("POST", path, headers, body).status, status, "{path} {body:.20}");
    }
    assert_eq!(server.http().request("GET", "/poll", &bearer, "").status, 405);
    device.expect_nothing();

    let many = Value::from(vec![json!({"messageType": "nonsense"}); 5000]);
    assert!(server.http().send(request(&device.token, 0, &many)).response().names("send fewer"));
}

#[test]
fn a_device_enrols_by_polling_and_a_ban_ends_its_poll() {
    let settings = "access.anonymous = false\n[[fleets]]\nname = 'tills'\nkeys = ['a-key-of-some-length']";
    let server = Server::start(Mode::ANY, settings);
    assert_eq!(server.http().send(request("forged", 0, &json!([]))).response().status, 403);
    let token = server.http().request("GET", "/e/a-key-of-some-length/token", "", "").text();
    let bearer = format!("Authorization: Bearer {token}\r\n");
    assert_eq!(server.http().request("POST", "/e/a-key-of-some-length/poll?wait=0", &bearer, "").status, 200);
    let mut waiting = begin(&server, &token, json!([]));
    let listed = server.admin().request("GET", "/api/devices?fleet=tills", "", "").json();
    let ban = format!("/api/devices/{}/ban", listed["devices"][0]["id"].as_str().unwrap());
    assert!(server.admin().request("POST", &ban, "", "").status < 300);
    assert_eq!(waiting.response().status, 403);
    assert_eq!(server.http().send(request(&token, 0, &json!([]))).response().status, 403);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_store_that_hangs_gets_it_a_503() {
    let redis = Redis::start("");
    let [server] = redis.nodes("redis.timeout = '1h'\nlimits.store_timeout = '1s'");
    let token = server.token();
    redis.signal(Signal::STOP);
    assert_eq!(server.http().send(request(&token, 3600, &json!([]))).response().status, 503);
}
