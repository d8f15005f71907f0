//! Fleets on nodes that share a Redis.

use serde_json::json;

use super::admin::{self, census, listed};
use super::app::{App, expect_waiting, set_topic};
use super::bans::Banned;
use super::client::{DIALECTS, Dialect, Route, absent};
use super::quotas::{exhaust, stored_bytes};
use super::trace::Trace;
use super::{closed, open, start};
use crate::gcm;
use crate::harness::{Channel, Cluster, Redis, Server, eventually, eventually_eq};

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_ban_on_one_node_closes_a_socket_on_another_and_holds_on_a_third() {
    let redis = Redis::start("");
    let [home, operator] = redis.nodes(&open(""));
    let banned = Banned::of_every_kind(&home, &operator, None);
    let [newcomer] = redis.nodes(&open(""));
    for node in [&home, &operator, &newcomer] {
        banned.iter().for_each(|device| device.expect_refusal(node));
    }
    banned.iter().for_each(|device| device.expect_return(&newcomer));
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_code_is_issued_used_spent_and_replaced_on_any_node() {
    let redis = Redis::start("");
    let [first, second] = redis.nodes(&closed(""));
    for dialect in DIALECTS {
        let name = format!("{dialect:?}");
        let code = Route::named(&first, &name);
        let [lost, credential] = [&second, &first].map(|node| dialect.obtain(node, &code).unwrap());
        assert_eq!(lost.id(&first), credential.id(&second));
        let mut old = credential.sign_in(&second, &Route::bare());
        let address = old.subscribe();
        dialect.expect_refusal(&first, &code, "code_spent");
        old.expect_mail(&first, &address);

        let _new = dialect.enrol(&first, &Route::named(&second, &name));
        old.expect_eviction().expect_refusal(&second, &Route::bare(), "superseded");
    }
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_holder_of_a_credential_that_one_node_refuses_leaves_the_device_on_another_alone() {
    let redis = Redis::start("");
    let [home, other] = redis.nodes(&open(""));
    for dialect in DIALECTS {
        let mut client = dialect.enrol(&home, &Route::bare());
        let address = client.subscribe();
        client.credential.expect_refusal(&other, &Route::with("wrong"), "wrong_key");
        client.expect_mail(&other, &address);
    }
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn each_node_counts_the_whole_fleet_and_a_killed_node_s_devices_are_away() {
    let redis = Redis::start("");
    let [mut doomed, survivor] = redis.nodes(&closed(""));
    let apps = [(&doomed, "a"), (&doomed, "b"), (&survivor, "c")].map(|(node, name)| App::named(node, name));
    App::named(&doomed, "d").leave();
    for node in [&doomed, &survivor] {
        eventually_eq(|| census(node, "terminals"), [4, 3, 0, 1, 0]);
        eventually_eq(|| admin::sorted(listed(node, "presence=connected", "name")), ["a", "b", "c"]);
    }
    doomed.kill();
    eventually_eq(|| census(&survivor, "terminals"), [4, 1, 0, 3, 0]);
    eventually_eq(|| admin::sorted(listed(&survivor, "presence=away", "name")), ["a", "b", "d"]);
    let _back = Channel::returning(&survivor, &apps[0].channel.credentials());
    eventually_eq(|| census(&survivor, "terminals"), [4, 2, 0, 2, 0]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn what_one_node_has_used_of_a_quota_counts_on_another() {
    let redis = Redis::start("");
    let [first, second] = redis.nodes(&closed("max_devices = 1\nmax_stored = '2KiB'"));
    let (credential, address) = absent(&first, Dialect::WebPush, &Route::terminals());
    let text = "x".repeat(1000);
    let accepted = exhaust(&first, &address, &text);
    eventually("the other node has seen it", || stored_bytes(&second) >= accepted as u64 * 1064);
    assert_eq!(exhaust(&second, &address, &text), 0);
    Dialect::Channel.expect_refusal(&second, &Route::terminals(), "fleet_full");

    let mut client = credential.sign_in(&second, &Route::bare());
    client.take(accepted);
    eventually("there is room again", || address.try_send(&first, &text).is_ok());
}

/// Sends by name and to a topic from `sender`, to devices on `home`, and traces and recalls on both.
fn trace_and_recall(home: &Server, sender: &Server) {
    let names = Vec::from_iter((0..12).map(|number| format!("T-{number:02}")));
    let mut apps = Vec::from_iter(names.iter().map(|name| App::named(home, name)));
    for (name, app) in names.iter().zip(&mut apps) {
        assert_eq!(set_topic(sender, "PUT", "news", name).status, 200);
        gcm::post(sender, &format!("/devices/{name}"), name, json!({}));
        app.expect(&[name]);
    }
    assert_eq!(listed(sender, "name=T&limit=5", "name"), names);
    let absent = Vec::from_iter(apps.drain(4..).map(App::leave));

    let trace = Trace::send(sender, "/topics/news", "news", json!({}));
    apps.iter_mut().for_each(|app| app.expect(&["news"]));
    for node in [home, sender] {
        trace.await_counts(node, json!({"recipients": 12, "acknowledged": 4, "waiting": 8}));
        let waiting = trace.waiting(node, 3).concat();
        assert_eq!(admin::sorted(waiting.iter().map(|device| device["name"].clone())), names[4..]);
    }
    trace.recall(sender);
    absent.iter().for_each(|credentials| expect_waiting(home, credentials, &[]));
    trace.await_counts(home, json!({"recipients": 12, "acknowledged": 4, "recalled": 8}));
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn names_statuses_and_recalls_work_across_nodes_and_the_masters_of_a_redis_cluster() {
    let cluster = Cluster::start(3, "");
    let [home, sender] = [(); 2].map(|()| start(&Redis::settings_for(&cluster.url(), &closed(""))));
    trace_and_recall(&home, &sender);
    eventually_eq(|| census(&sender, "terminals")[0], 12);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn nobody_is_let_in_or_told_to_stay_out_while_redis_is_away() {
    let mut redis = Redis::start("");
    let [node] = redis.nodes(&closed(""));
    let [(banned, _), (member, _)] = [(); 2].map(|()| absent(&node, Dialect::Channel, &Route::terminals()));
    admin::ban(&node, &banned.id(&node));
    redis.kill();
    eventually("the node has noticed", || node.readiness().status == 503);
    for credential in [&banned, &member] {
        let mut channel = Channel::connect(&node).helo(60);
        assert_eq!(channel.call(&format!("AUTH:{}", credential.text)), "AUTH:RETRY");
        assert_eq!(channel.expect_close().0, 1013);
    }
    assert_eq!(Route::terminals().request(&node, "GET", "/token", "").status, 503);

    redis.restart();
    eventually("the node is ready", || node.readiness().status == 200);
    banned.expect_refusal(&node, &Route::bare(), "banned");
    member.sign_in(&node, &Route::bare());
}
