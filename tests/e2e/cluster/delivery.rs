//! A device on one node, and its sender on another.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Browser, Channel, Device, Redis, Sender, eventually, numbered};
use crate::sleep::{self, Radio};

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn mail_from_every_node_arrives_in_order_and_leaves_nothing_behind() {
    let redis = Redis::start("");
    let [home, other] = redis.nodes("");
    let (mut device, mut member) = (Device::new(&home), Device::new(&other));
    let (own, shared) = (device.subscribe("own"), device.subscribe("shared"));
    member.subscribe("shared");
    for (path, texts) in [(&own, numbered(0..100)), (&shared, numbered(100..110))] {
        texts
            .chunks(5)
            .zip([&home, &other].into_iter().cycle())
            .for_each(|(some, node)| Sender::to(node).send_all(path, some));
        assert_eq!(device.take(texts.len()), texts);
    }
    assert_eq!(member.take(10), numbered(100..110));
    assert_eq!(home.metric("cluster_nodes"), 2);

    Sender::to(&other).send(&shared, "never acknowledged");
    for mut device in [device, member] {
        device.message();
        device.call("unregisterUA", json!({}));
    }
    let is_lasting = |key: &str| {
        let (_, name) = key.split_once('}').unwrap();
        // `R` is how far other buckets' outboxes have been applied. `I` and `K` are broadcasts' statuses.
        name.starts_with(['R', 'I', 'K'])
            || ["store", "format", ":hints", ":outbox", ":leases", ":metadata"].contains(&name)
    };
    eventually("only the buckets' own keys are left", || {
        redis.ask("--no-raw KEYS *").lines().map(|line| line.trim_end_matches('"')).all(is_lasting)
    });
    let statuses = redis.ask("--no-raw KEYS *}[IK]*").lines().count();
    assert!(statuses >= 11 && redis.ask("INFO keyspace").contains(&format!("expires={statuses},")));
    let outboxes = redis.ask("KEYS *:outbox");
    eventually("the outboxes are empty", || {
        outboxes.lines().all(|outbox| redis.ask(&format!("XLEN {outbox}")) == "0")
    });
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_second_sign_in_closes_the_first_on_any_node_and_gets_its_mail() {
    let redis = Redis::start("");
    let [first, second] = redis.nodes("");
    let mut old = Device::new(&first);
    let path = old.subscribe("app");
    let mut new = Device::returning(&second, &old.token);
    assert_eq!(old.expect_close(), 4409);
    drop(old);
    eventually("the old socket has gone", || first.metric("devices_connected") == 0);
    Sender::to(&first).send(&path, "for the new one");
    assert_eq!(new.take(1), ["for the new one"]);

    // This one has no record, and no service open.
    let mut old = Channel::new(&first);
    eventually("it is known to be there", || {
        redis.ask("--no-raw KEYS *}D????????????????").lines().count() >= 2
    });
    let mut new = Channel::returning(&second, &old.credentials());
    assert_eq!(old.expect_close().0, 4409);
    new.expect_nothing();
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_broadcasts_version_reaches_browsers_on_every_node() {
    let redis = Redis::start("");
    let [home, other] = redis.nodes("");
    let put =
        |version| assert_eq!(other.admin().request("PUT", "/api/broadcasts/news", "", version).status, 204);
    put("1");
    let (mut browser, hello) = Browser::hello(&home, json!({"broadcasts": {"news": "0"}}));
    assert_eq!(hello["broadcasts"], json!({"news": "1"}));
    put("2");
    assert_eq!(browser.frame()["broadcasts"], json!({"news": "2"}));
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn one_node_wakes_a_device_and_another_goes_on_when_it_dies() {
    let (redis, radio) = (Redis::start(""), Radio::on("127.0.0.1"));
    let [mut waker, other] = redis.nodes(&sleep::settings("'3s'"));
    let (token, path) = radio.sleeper(&other);
    [&waker, &other, &waker].into_iter().for_each(|node| Sender::to(node).send(&path, "burst"));
    radio.expect_datagram();
    waker.kill();
    assert_eq!(other.metric("wakeups_total"), 0);
    radio.expect_datagram();
    assert_eq!(Device::returning(&other, &token).take(3), ["burst"; 3]);
    radio.expect_no_datagram();
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn what_was_published_while_a_node_was_not_subscribed_still_arrives() {
    let redis = Redis::start("");
    let [home, other] = redis.nodes("");
    let (mut device, mut replaced) = (Device::new(&home), Device::new(&home));
    let path = device.subscribe("app");
    home.signal(Signal::STOP);
    assert_ne!(redis.ask("CLIENT KILL TYPE pubsub"), "0");
    Sender::to(&other).send(&path, "unannounced");
    let _newer = Device::returning(&other, &replaced.token);
    home.signal(Signal::CONT);
    assert_eq!(device.take(1), ["unannounced"]);
    assert_eq!(replaced.expect_close(), 4409);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_hint_that_is_lost_with_no_sign_is_missed_by_its_number() {
    let redis = Redis::start("");
    let [home, mut other] = redis.nodes("");
    let mut device = Device::new(&home);
    let path = device.subscribe("app");
    // A node of another database publishes on other channels. For a moment that one has the same keys.
    redis.eval(
        "for _, key in ipairs(redis.call('KEYS', '*}store')) do redis.call('COPY', key, key, 'DB', 1) end",
    );
    other.configure(&redis.settings("").replace(&redis.url(), &format!("{}/1", redis.url())));
    other.restart();
    home.signal(Signal::STOP);
    redis.ask("SWAPDB 0 1");
    Sender::to(&other).send(&path, "unannounced");
    other.kill();
    redis.ask("SWAPDB 0 1");
    home.signal(Signal::CONT);
    assert_eq!(device.take(1), ["unannounced"]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn mail_from_another_node_arrives_in_order_while_the_device_keeps_lowering_its_urgency() {
    const COUNT: usize = 1000;
    let redis = Redis::start("--appendfsync no");
    let [home, other] = redis.nodes("");
    let mut browser = Browser::new(&home);
    let (path, mut sender) = (browser.register(1, None), other.http());
    let sending = std::thread::spawn(move || sender.push_all(&path, "", &numbered(0..COUNT)));
    let (mut count, mut minimums) = (0, ["normal", "very-low"].into_iter().cycle());
    browser.send(json!({"messageType": "urgency", "min": minimums.next()}));
    while count < COUNT {
        let frame = browser.frame();
        if frame["messageType"] == "urgency" {
            browser.send(json!({"messageType": "urgency", "min": minimums.next()}));
        } else {
            browser.ack(&frame);
            assert_eq!(Browser::text_of(&frame), count.to_string());
            count += 1;
        }
    }
    sending.join().unwrap();
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn pushes_that_nodes_race_to_store_for_one_device_each_arrive_once() {
    const EACH: usize = 200;
    let redis = Redis::start("");
    let nodes = redis.nodes::<3>("");
    let mut browser = Browser::new(&nodes[0]);
    let path = browser.register(1, None);
    let sent = [0, 1, 2].map(|index| numbered(index * EACH..(index + 1) * EACH));
    let received = std::thread::scope(|scope| {
        for (node, texts) in nodes.iter().zip(&sent) {
            let (mut http, path) = (node.http(), &path);
            scope.spawn(move || texts.chunks(1).for_each(|text| http.push_all(path, "", text)));
        }
        browser.take(3 * EACH)
    });
    browser.expect_nothing();
    for texts in sent {
        assert_eq!(Vec::from_iter(received.iter().filter(|text| texts.contains(text)).cloned()), texts);
    }
}
