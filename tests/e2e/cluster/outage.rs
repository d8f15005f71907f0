//! While Redis is away, full, or short of replicas.

use serde_json::json;

use crate::harness::{Browser, Channel, Device, Http, Redis, Response, Sender, Server, eventually};

fn ready(node: &Server) -> Response {
    node.admin().request("GET", "/readyz", "", "")
}

#[track_caller]
fn expect_try_later(node: &Server, path: &str) {
    let refusal = Sender::to(node).post(path, "refused", json!({}));
    assert_eq!((refusal.status, refusal.header("retry-after").is_some()), (503, true));
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn devices_stay_and_senders_are_refused_until_redis_is_back() {
    let mut redis = Redis::start("");
    let [home, other] = redis.nodes("");
    let mut device = Device::new(&home);
    let path = device.subscribe("app");
    Sender::to(&other).send(&path, "before");
    let unacknowledged = device.frame();

    redis.kill();
    device.send(json!({"messageType": "ack", "messageId": unacknowledged["messageId"]}));
    for node in [&home, &other] {
        expect_try_later(node, &path);
        eventually("it says why", || {
            ready(node).status == 503 && ready(node).text().contains(&redis.port.to_string())
        });
    }
    device.expect_nothing();

    redis.restart();
    eventually("both are ready", || [&home, &other].map(|node| ready(node).status) == [200; 2]);
    Sender::to(&other).send(&path, "after");
    assert_eq!(device.take(1), ["after"]);
    eventually("the ack from the outage has counted too", || home.messages("acknowledged") == 2);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_redis_that_does_not_answer_is_no_acceptance() {
    let redis = Redis::start("");
    let [node] = redis.nodes("redis.timeout = '300ms'");
    let mut device = Device::new(&node);
    let path = device.subscribe("app");
    redis.ask("CLIENT PAUSE 60000 WRITE");
    expect_try_later(&node, &path);
    device.expect_nothing();
    redis.ask("CLIENT UNPAUSE");
    Sender::to(&node).send_until_accepted(&path, "taken");
    assert_eq!(device.take(1), ["taken"]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_redis_over_its_maxmemory_refuses_senders_and_takes_acks() {
    let redis = Redis::start("");
    let [node] = redis.nodes("");
    let (token, path) = Device::absent(&node, "app");
    Sender::to(&node).send(&path, "in time");
    redis.ask("CONFIG SET maxmemory 1");
    eventually("it is full", || Sender::to(&node).post(&path, "late", json!({})).names("maxmemory"));
    let mut device = Device::returning(&node, &token);
    let waiting = node.messages("accepted");
    assert_eq!(device.take(waiting as usize)[0], "in time");
    eventually("all is cleared", || node.messages("acknowledged") == waiting);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn with_replicas_set_nothing_is_accepted_that_a_replica_lacks() {
    let master = Redis::start("--repl-diskless-sync-delay 0");
    let mut replica = Redis::start(&format!("--replicaof 127.0.0.1 {}", master.port));
    eventually("it has caught up", || master.ask("INFO replication").contains("state=online"));
    let [node] = master.nodes("redis.replicas = 1\nredis.timeout = '2s'");
    let (token, path) = Device::absent(&node, "app");
    Sender::to(&node).send(&path, "replicated");

    replica.ask("CLIENT PAUSE 60000 WRITE");
    expect_try_later(&node, &path);
    replica.kill();
    eventually("it says why", || ready(&node).text().contains("redis.replicas"));
    let stored = node.messages("accepted");
    expect_try_later(&node, &path);
    assert_eq!(node.messages("accepted"), stored, "a retry has added a copy");
    drop((node, master));

    replica.restart();
    replica.ask("REPLICAOF NO ONE");
    let [node] = replica.nodes("");
    assert_eq!(Device::returning(&node, &token).take(1), ["replicated"]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_channel_that_moves_during_an_outage_keeps_its_new_socket() {
    let mut redis = Redis::start("");
    let [first, second] = redis.nodes("");
    let mut old = Channel::new(&first);
    let [path, _] = old.subscribe();
    redis.kill();
    let mut new = Channel::returning(&second, &old.credentials());
    expect_try_later(&second, &path);
    redis.restart();
    assert_eq!(old.expect_close().0, 4409);
    new.expect_nothing();
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn broadcasts_that_are_waiting_count_against_the_room() {
    let redis = Redis::start("");
    let [node] = redis.nodes("limits.store_size = '8MiB'");
    let (_, path) = Vec::from_iter((0..1000).map(|_| Device::absent(&node, "all"))).remove(0);
    let mut http = node.http();
    http.send(Http::encode("POST", &path, "", Sender::body("hi", json!({}))).repeat(100));
    let accepted = (0..100).filter(|_| http.response().status == 200).count();
    assert!((1..60).contains(&accepted), "{accepted}");
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_redis_that_is_loading_is_not_taken_for_one_that_does_not_sync() {
    let mut redis = Redis::start("--key-load-delay 1000");
    let [node] = redis.nodes("");
    (0..300).for_each(|number| _ = Device::absent(&node, &number.to_string()));
    redis.restart();
    eventually("it is ready again", || node.log().contains("Redis is back"));
    assert!(!node.log().contains("appendfsync"));
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn held_mail_comes_after_a_change_of_urgency_that_was_refused_but_made() {
    let master = Redis::start("--repl-diskless-sync-delay 0");
    let mut replica = Redis::start(&format!("--replicaof 127.0.0.1 {}", master.port));
    eventually("it has caught up", || master.ask("INFO replication").contains("state=online"));
    let [node] = master.nodes("redis.replicas = 1\nredis.timeout = '2s'");
    let mut browser = Browser::new(&node);
    let path = browser.register(1, None);
    browser.call("urgency", json!({"min": "normal"}));
    node.http().push_all(&path, "Urgency: low\r\n", &["held"]);
    node.http().push_all(&path, "", &["wanted"]);
    assert_eq!(browser.take(1), ["wanted"]);

    replica.kill();
    assert_eq!(browser.call("urgency", json!({"min": "low"}))["status"], 503);
    assert_eq!(browser.take(1), ["held"]);
}
