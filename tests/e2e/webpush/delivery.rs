//! The core's promises, through Web Push.

use serde_json::json;

use super::expect_error;
use crate::harness::{Browser, Device, Http, Mode, Server, eventually, numbered};
use crate::sleep::{Radio, settings};

in_every_mode! {
    fifty_unacknowledged_pushes_outlive_kill_9,
    a_thousand_waiting_messages_come_in_order_and_subscriptions_stay,
}

fn fifty_unacknowledged_pushes_outlive_kill_9(mode: Mode) {
    let mut server = Server::start(mode, "");
    let mut browser = Browser::new(&server);
    server.http().push_all(&browser.register(1, None), "", &numbered(0..50));
    let live: Vec<_> = (0..50).map(|_| browser.frame()).collect();
    server.restart();
    let mut browser = Browser::returning(&server, &browser.token);
    assert_eq!((0..50).map(|_| browser.frame()).collect::<Vec<_>>(), live);
    assert_eq!(live.iter().map(Browser::text_of).collect::<Vec<_>>(), numbered(0..50));
}

fn a_thousand_waiting_messages_come_in_order_and_subscriptions_stay(mode: Mode) {
    let server = Server::start(mode, "");
    let mut browser = Browser::new(&server);
    let [full, other] = [1, 2].map(|channel| browser.register(channel, None));
    let (uaid, mut http) = (browser.leave(), server.http());
    http.push_all(&full, "", &numbered(0..1000));
    let refusal = http.push(&full, "", "one too many");
    expect_error(&refusal, 429, 201, "limits.subscription_messages");
    assert!(refusal.header("retry-after").is_some());

    let mut browser = Browser::returning(&server, &uaid);
    assert_eq!(browser.take(1000), numbered(0..1000));
    browser.expect_nothing();
    [full, other].iter().for_each(|path| http.push_all(path, "", &["still subscribed"]));
    assert_eq!(browser.take(2), ["still subscribed"; 2]);
}

#[test]
fn a_topic_replaces_its_own_subscriptions_message_even_in_a_full_mailbox() {
    let mut server = Server::start(Mode::ANY, "limits.subscription_messages = 3");
    let mut browser = Browser::new(&server);
    let [first, second] = [1, 2].map(|channel| browser.register(channel, None));
    let uaid = browser.leave();
    server.http().push_all(&first, "Topic: score\r\n", &["1-0"]);
    server.http().push_all(&second, "Topic: score\r\n", &["another subscription's"]);
    server.http().push_all(&first, "Topic: Score\r\n", &["another topic's"]);
    server.http().push_all(&first, "", &["no topic"]);
    server.restart();
    server.http().push_all(&first, "Topic: score\r\n", &["1-1", "2-1"]);
    let mut browser = Browser::returning(&server, &uaid);
    assert_eq!(browser.take(4), ["another subscription's", "another topic's", "no topic", "2-1"]);
    assert_eq!(server.messages("replaced"), 2);
}

#[test]
fn a_late_ack_of_a_replaced_message_leaves_its_replacement() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    server.http().push_all(&browser.register(1, None), "Topic: t\r\n", &["old", "new"]);
    let (old, _) = (browser.frame(), browser.frame());
    browser.ack(&old);
    assert_eq!(Browser::returning(&server, &browser.leave()).take(1), ["new"]);
}

#[test]
fn ttl_0_reaches_a_connected_device_and_is_never_stored() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let (path, mut http) = (browser.register(1, None), server.http());
    assert_eq!(http.push(&path, "TTL: 0\r\n", "live").header("ttl"), Some("0"));
    assert_eq!(Browser::text_of(&browser.frame()), "live");
    let uaid = browser.leave();
    http.push_all(&path, "Topic: t\r\n", &["replaced by what nobody gets"]);
    http.push_all(&path, "TTL: 0\r\nTopic: t\r\n", &["missed"]);
    http.push_all(&path, "TTL: 1\r\n", &["expires"]);
    eventually("it expires", || server.messages("expired") == 1);
    Browser::returning(&server, &uaid).expect_nothing();
}

#[test]
fn a_waiting_message_can_be_withdrawn() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let (path, mut http) = (browser.register(1, None), server.http());
    let uaid = browser.leave();
    let locations = ["kept", "withdrawn", "kept too"].map(|text| http.push(&path, "Topic: \r\n", text));
    let location = locations[1].header("location").unwrap().strip_prefix(&server.url()).unwrap();
    assert!(location.starts_with("/m/"));
    (0..2).for_each(|_| assert_eq!(http.request("DELETE", location, "", "").status, 204));
    expect_error(&http.request("DELETE", &format!("{location}A"), "", ""), 404, 102, "did not issue");
    assert_eq!(Browser::returning(&server, &uaid).take(2), ["kept", "kept too"]);
}

#[test]
fn mail_below_the_minimum_urgency_waits_until_that_is_lowered() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let (path, mut http) = (browser.register(1, None), server.http());
    assert_eq!(
        browser.call("urgency", json!({"min": "high"})),
        json!({"messageType": "urgency", "status": 200})
    );
    http.push_all(&path, "Urgency: very-low\r\n", &["least"]);
    http.push_all(&path, "Urgency: LOW\r\n", &numbered(0..300));
    http.push_all(&path, "", &["normal"]);
    http.push_all(&path, "Urgency: high\r\n", &["high"]);
    assert_eq!(Browser::text_of(&browser.frame()), "high");

    // The minimum outlasts the connection, and lowering it repeats nothing that is unacknowledged.
    let mut browser = Browser::returning(&server, &browser.leave());
    assert_eq!(Browser::text_of(&browser.frame()), "high");
    browser.call("urgency", json!({"min": "low"}));
    assert_eq!(browser.take(301), [numbered(0..300), vec!["normal".into()]].concat());
    browser.expect_nothing();
    browser.call("urgency", json!({"min": "very-low"}));
    assert_eq!(browser.take(1), ["least"]);
    browser.expect_nothing();
}

#[test]
fn a_browser_with_a_wake_up_address_sleeps_and_only_urgent_mail_wakes_it() {
    let server = Server::start(Mode::ANY, &settings(""));
    let (radio, witness) = (Radio::on("127.0.0.1"), Radio::on("127.0.0.1"));
    let mut firefox = Browser::new(&server);
    let mut sleepers = [&radio, &witness].map(|radio| {
        let offer = radio.offer("07");
        let hello = json!({"wakeup_hostport": offer["interface"], "mobilenetwork": offer["mobilenetwork"]});
        let mut browser = Browser::hello(&server, hello).0;
        (browser.register(1, None), browser)
    });
    sleepers.iter_mut().for_each(|(_, browser)| assert_eq!(browser.expect_close(), 4774));
    let ([(path, browser), (other, _)], mut http) = (sleepers, server.http());

    http.push_all(&path, "Urgency: low\r\n", &["can wait"]);
    http.push_all(&path, "TTL: 0\r\n", &["too late"]);
    http.push_all(&other, "", &["for comparison"]);
    witness.expect_datagram();
    radio.expect_no_datagram();
    http.push_all(&path, "", &["cannot"]);
    radio.expect_datagram();
    assert_eq!(Browser::returning(&server, &browser.token).take(2), ["can wait", "cannot"]);
    firefox.expect_nothing();
}

#[test]
fn a_burst_of_ttl_0_arrives_whole() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let request = Http::encode(
        "POST",
        &browser.register(1, None),
        "TTL: 0\r\nContent-Encoding: aes128gcm\r\n",
        [b'x'; 4000],
    );
    let mut senders: Vec<_> = (0..60).map(|_| server.http()).collect();
    senders.iter_mut().for_each(|http| _ = http.send(&request));
    senders.iter_mut().for_each(|http| assert_eq!(http.response().status, 201));
    assert_eq!(browser.take(60).len(), 60);
}

#[test]
fn a_stream_of_ttl_0_does_not_keep_stored_mail_from_a_slow_device() {
    let server = Server::start(Mode::ANY, "");
    let mut slow = Device::over(server.connect_with(Some(16 << 10), rustls::DEFAULT_VERSIONS), "");
    let mut browser = Browser::new(&server);
    let (path, mut http, noise) = (browser.register(1, None), server.http(), "x".repeat(4000));
    slow.send(json!({"messageType": "hello", "uaid": browser.token}));
    slow.frame();
    while server.messages("skipped") == 0 {
        http.push_all(&path, "TTL: 0\r\n", &[&noise; 20]);
    }
    http.push_all(&path, "", &["stored"]);
    let mut reads = (0..500).map(|_| {
        http.push_all(&path, "TTL: 0\r\n", &[&noise; 2]);
        Browser::text_of(&slow.frame())
    });
    assert!(reads.any(|text| text == "stored"));
}

#[test]
fn one_frame_may_acknowledge_many() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    server.http().push_all(&browser.register(1, None), "", &numbered(0..20));
    let updates: Vec<_> = (0..20).map(|_| json!({"version": browser.frame()["version"]})).collect();
    browser.send(json!({"messageType": "ack", "updates": updates[1..]}));
    let mut browser = Browser::returning(&server, &browser.leave());
    assert_eq!(browser.take(1), ["0"]);
    browser.expect_nothing();
}
