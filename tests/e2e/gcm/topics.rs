//! Topics.

use serde_json::json;

use super::{CATEGORY, Ccs, change, post, post_as, receive, receive_all, register, registered, start};
use crate::harness::{Channel, eventually};

#[test]
fn a_topic_reaches_its_own_senders_followers_even_after_a_crash() {
    let mut server = start("");
    assert!(
        post_as(&server, "123", json!({"to": "/topics/news", "data": {"n": "unheard"}})).json()["message_id"]
            .as_u64()
            .unwrap()
            < 1 << 53
    );
    let follower = |sender| {
        let mut device = Channel::new(&server);
        let id = register(&mut device, sender, CATEGORY);
        assert_eq!(
            [
                change(&mut device, "subscribe", &id, "news"),
                change(&mut device, "subscribe", &id, "/topics/news")
            ],
            [200; 2]
        );
        device
    };
    let (mut present, absent, mut others) = (follower("123"), follower("123").leave(), follower("456"));
    post(&server, "/topics/news", "dry", json!({"dry_run": true}));
    post(&server, "/topics/news", "live", json!({"time_to_live": 0}));
    assert_eq!(receive_all(&mut present, 1), ["live"]);
    let ack = Ccs::new(&server, "123")
        .tell(json!({"to": "/topics/news", "message_id": "m", "data": {"n": "kept"}}))
        .message();
    assert_eq!(ack, json!({"message_type": "ack", "from": "/topics/news", "message_id": "m"}));
    let expected = json!({"messageType": "message", "from": "/topics/news", "sender": "123", "category": CATEGORY, "data": {"n": "kept"}});
    assert_eq!(receive(&mut present), expected);
    others.expect_nothing();

    server.restart();
    let mut device = Channel::returning(&server, &absent);
    assert_eq!(receive(&mut device), expected);
    device.expect_nothing();
    let too_big = post_as(&server, "123", json!({"to": "/topics/news", "data": {"n": "x".repeat(4096)}}));
    assert_eq!(too_big.json(), json!({"error": "MessageTooBig"}));
}

#[test]
fn each_app_of_a_device_has_its_own_copy_and_leaves_by_itself() {
    let server = start("");
    let mut device = Channel::new(&server);
    let [a, b, c] = ["a", "b", "c"].map(|app| register(&mut device, "123", app));
    [&a, &b, &c].into_iter().for_each(|id| assert_eq!(change(&mut device, "subscribe", id, "news"), 200));
    let apps = |device: &mut Channel, count| {
        Vec::from_iter((0..count).map(|_| device.incoming("GCM")["category"].clone()))
    };
    post(&server, "/topics/news", "old", json!({"collapse_key": "k"}));
    assert_eq!(apps(&mut device, 3), ["a", "b", "c"]);
    post(&server, "/topics/news", "new", json!({"collapse_key": "k", "restricted_package_name": "c"}));
    assert_eq!(apps(&mut device, 1), ["c"]);

    assert_eq!(
        [change(&mut device, "unsubscribe", &a, "news"), change(&mut device, "unregister", &b, "")],
        [200; 2]
    );
    assert_eq!(change(&mut device, "subscribe", &b, "news"), 404);
    let mut device = Channel::returning(&server, &device.leave());
    assert_eq!(receive_all(&mut device, 1), ["new"]);
    post(&server, "/topics/news", "last", json!({}));
    assert_eq!(apps(&mut device, 1), ["c"]);
    assert_eq!(change(&mut device, "unregister", &c, ""), 200);
    post(&server, "/topics/news", "unheard", json!({}));
    Channel::returning(&server, &device.leave()).expect_nothing();
}

#[test]
fn a_busy_topic_leaves_room_for_direct_mail() {
    let server = start("[limits]\nsubscription_messages = 1");
    let (mut device, id) = registered(&server);
    assert_eq!(change(&mut device, "subscribe", &id, "news"), 200);
    let credentials = device.leave();
    ["first", "skipped"].into_iter().for_each(|text| post(&server, "/topics/news", text, json!({})));
    eventually("the second is skipped", || server.messages("skipped") == 1);
    post(&server, &id, "direct", json!({}));
    assert_eq!(receive_all(&mut Channel::returning(&server, &credentials), 2), ["first", "direct"]);
}
