//! Messages from a device to a sender, and receipts.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{CATEGORY, Ccs, change, receive, register, registered, settings, start};
use crate::harness::{Channel, Redis, eventually, numbered};

/// Returns once they are stored.
fn send_up(device: &mut Channel, id: &str, message_ids: &[String]) {
    for message_id in message_ids {
        device
            .tell("GCM", json!({"messageType": "upstream", "registration_id": id, "message_id": message_id}));
    }
    device.expect_nothing();
}

fn take(ccs: &mut Ccs, count: usize) -> Vec<Value> {
    (0..count).map(|_| ccs.message()).collect()
}

fn ids(messages: &[Value]) -> Vec<&str> {
    messages.iter().map(|message| message["message_id"].as_str().unwrap()).collect()
}

#[test]
fn a_devices_text_reaches_its_own_sender_as_text() {
    let server = start("");
    let (mut ccs, mut other, mut device) =
        (Ccs::new(&server, "123"), Ccs::new(&server, "456"), Channel::new(&server));
    let text = "</data:gcm></message><iq/>]]>&amp;\0\r\u{ffff}\u{fffe}😀";
    let id = register(&mut device, "123", text);
    device.tell("GCM", json!({"messageType": "upstream", "registration_id": id, "message_id": text, "time_to_live": 0, "data": {text: text, "n": 1}}));
    assert_eq!(
        ccs.message(),
        json!({"from": id, "category": text, "message_id": text, "data": {text: text, "n": "1"}})
    );
    other.expect_nothing();
    device.expect_nothing();
}

#[test]
fn what_is_unacknowledged_comes_again_on_the_next_connection_and_after_a_crash() {
    let mut server = start("");
    let (mut device, id) = registered(&server);
    send_up(&mut device, &id, &numbered(0..4));
    let mut first = Ccs::new(&server, "123");
    let messages = take(&mut first, 4);
    assert_eq!(ids(&messages), ["0", "1", "2", "3"]);
    let mut second = Ccs::new(&server, "123");
    second.acknowledge(&messages[0]);
    second.expect_nothing();
    first.acknowledge(&messages[1]);
    first.tell(json!({"message_type": "ack", "to": "another", "message_id": "2"})).expect_nothing();
    drop(first);
    assert_eq!(ids(&take(&mut second, 3)), ["0", "2", "3"]);
    second.acknowledge(&messages[2]);
    second.expect_nothing();

    send_up(&mut device, &id, &numbered(4..5));
    second.message();
    server.restart();
    let mut third = Ccs::new(&server, "123");
    assert_eq!(ids(&take(&mut third, 3)), ["0", "3", "4"]);
    third.expect_nothing();
}

#[test]
fn a_sender_that_never_acknowledges_stops_at_the_window_and_can_still_send() {
    let server = start("");
    let ((mut device, id), mut deaf) = (registered(&server), Ccs::new(&server, "123"));
    send_up(&mut device, &id, &numbered(0..350));
    let messages = take(&mut deaf, 100);
    assert_eq!(deaf.tell(json!({"to": id, "message_id": "down"})).message()["message_type"], "ack");
    deaf.acknowledge(&messages[50]);
    assert_eq!(deaf.message()["message_id"], "100");

    let mut keen = Ccs::new(&server, "123");
    for expected in numbered(101..350) {
        let message = keen.message();
        assert_eq!(message["message_id"], expected);
        keen.acknowledge(&message);
    }
    [keen, deaf].iter_mut().for_each(Ccs::expect_nothing);
}

#[test]
fn any_message_stands_for_a_bind() {
    let server = start("");
    let (mut device, id) = registered(&server);
    send_up(&mut device, &id, &numbered(0..1));
    let mut ccs = Ccs::authenticated(&server, "123");
    assert_eq!(ids(&take(ccs.tell(json!({"to": "junk", "message_id": "m"})), 2)), ["m", "0"]);
}

#[test]
fn messages_are_spread_over_a_senders_connections() {
    let server = start("");
    let (mut device, id) = registered(&server);
    let mut connections = [Ccs::new(&server, "123"), Ccs::new(&server, "123")];
    send_up(&mut device, &id, &numbered(0..4));
    let [first, second] = connections.each_mut().map(|ccs| take(ccs, 2));
    assert_eq!([ids(&first), ids(&second)], [["0", "2"], ["1", "3"]]);
}

#[test]
fn what_cannot_be_stored_gets_the_channels_nack_and_what_expires_makes_room() {
    let server = start("[limits]\nupstream_messages = 2");
    let ((mut device, id), (_, others)) = (registered(&server), registered(&server));
    let gone = register(&mut device, "123", "gone");
    assert_eq!(change(&mut device, "unregister", &gone, ""), 200);
    let expect_nack = |device: &mut Channel, mut frame: Value| {
        frame["messageType"] = "upstream".into();
        assert_eq!(device.call(&format!("OUT:GCM:é7:{frame}")), "OUT:GCM:é7:NACK");
    };
    for frame in [
        json!({"registration_id": others, "message_id": "u"}),
        json!({"registration_id": gone, "message_id": "u"}),
        json!({"registration_id": id}),
        json!({"registration_id": id, "message_id": "u", "time_to_live": -1}),
        json!({"registration_id": id, "message_id": "u", "data": {"k": "x".repeat(4096)}}),
    ] {
        expect_nack(&mut device, frame);
    }
    device.tell(
        "GCM",
        json!({"messageType": "upstream", "registration_id": id, "message_id": "brief", "time_to_live": 1}),
    );
    eventually("it has expired", || server.messages("expired") == 1);
    send_up(&mut device, &id, &numbered(0..2));
    expect_nack(&mut device, json!({"registration_id": id, "message_id": "past the limit"}));
    assert_eq!(ids(&take(&mut Ccs::new(&server, "123"), 2)), ["0", "1"]);
}

fn milliseconds_now() -> u128 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_millis()
}

#[test]
fn a_receipt_follows_the_devices_ack_and_lasts_until_it_has_its_own() {
    let mut server = start("");
    let ((device, id), mut ccs) = (registered(&server), Ccs::new(&server, "123"));
    let credentials = device.leave();
    for (message_id, wanted) in [("replaced", true), ("m1", true), ("unwanted", false)] {
        let message = json!({"to": id, "message_id": message_id, "delivery_receipt_requested": wanted, "collapse_key": wanted.to_string()});
        assert_eq!(ccs.tell(message).message()["message_type"], "ack");
    }
    let accepted_by = milliseconds_now();
    server.restart();
    let (mut device, mut ccs) = (Channel::returning(&server, &credentials), Ccs::new(&server, "123"));
    let ack = json!({"messageType": "ack", "message_id": device.incoming("GCM")["message_id"]});
    receive(&mut device);
    ccs.expect_nothing();
    [&ack, &ack].into_iter().for_each(|ack| device.tell("GCM", ack.clone()));
    let first = ccs.message();
    let time = first["data"]["message_sent_timestamp"].as_str().expect("the receipt has no time");
    // The store's clock may be a little ahead of ours.
    let acknowledged = accepted_by + 1..milliseconds_now() + 1000;
    assert!(acknowledged.contains(&time.parse().unwrap()), "{time} is not in {acknowledged:?}");
    let receipt = json!({
        "message_type": "receipt", "from": "gcm.googleapis.com", "message_id": "dr2:m1", "category": CATEGORY,
        "data": {"message_status": "MESSAGE_SENT_TO_DEVICE", "original_message_id": "m1", "device_registration_id": id,
                 "message_sent_timestamp": time},
    });
    assert_eq!(first, receipt);

    server.restart();
    let (_device, mut ccs) = (Channel::returning(&server, &credentials), Ccs::new(&server, "123"));
    assert_eq!(ccs.message(), receipt);
    ccs.acknowledge(&receipt);
    ccs.tell(json!({"to": id, "message_id": "live", "delivery_receipt_requested": true, "time_to_live": 0}));
    let mut messages = take(&mut ccs, 2);
    messages.retain(|message| message["message_type"] == "receipt");
    assert_eq!(ids(&messages), ["dr2:live"]);
    drop(ccs);
    assert_eq!(Ccs::new(&server, "123").message(), messages[0]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn across_nodes_each_message_goes_to_one_connection_until_that_or_its_node_is_gone() {
    let redis = Redis::start("");
    let [home, mut doomed, other] = redis.nodes(&settings("window = 2"));
    let (mut device, id) = registered(&home);
    let mut senders = [&doomed, &other, &home].map(|node| Ccs::new(node, "123"));
    send_up(&mut device, &id, &numbered(0..6));
    let held = senders.each_mut().map(|ccs| take(ccs, 2));
    assert_eq!(BTreeSet::from_iter(ids(&held.concat())).len(), 6);

    let [_lost, closed, mut last] = senders;
    doomed.kill();
    drop(closed);
    held[2].iter().for_each(|message| last.acknowledge(message));
    let again = (0..4).map(|_| {
        let message = last.message();
        last.acknowledge(&message);
        message
    });
    assert_eq!(
        BTreeSet::from_iter(ids(&Vec::from_iter(again))),
        BTreeSet::from_iter(ids(&held[..2].concat()))
    );
    drop(last);

    let mut ccs = Ccs::new(&other, "123");
    assert_eq!(
        ccs.tell(json!({"to": id, "message_id": "m", "delivery_receipt_requested": true})).message()["message_type"],
        "ack"
    );
    receive(&mut device);
    assert_eq!(ccs.message()["message_id"], "dr2:m");
}
