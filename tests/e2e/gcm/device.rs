//! The device's frames.

use serde_json::json;

use super::{CATEGORY, change, post, receive_all, register, registered, start};
use crate::harness::{Channel, Sender};

#[test]
fn registering_again_gives_the_same_id() {
    let server = start("");
    let (mut device, id) = registered(&server);
    let reply = device.ask("GCM", json!({"messageType": "register", "sender": 123, "category": CATEGORY}));
    assert_eq!(
        reply,
        json!({"messageType": "register", "status": 200, "sender": "123", "category": CATEGORY, "registration_id": id})
    );
    assert_ne!(register(&mut device, "456", CATEGORY), id);
}

#[test]
fn a_bad_frame_names_its_field_and_changes_nothing() {
    let server = start("");
    let ((mut device, id), (mut other, others)) = (registered(&server), registered(&server));
    for (frame, status, named) in [
        (json!({"messageType": "register", "category": "app"}), 400, "sender"),
        (json!({"messageType": "register", "sender": "999", "category": "app"}), 404, "sender"),
        (json!({"messageType": "register", "sender": "123", "category": "x".repeat(256)}), 400, "category"),
        (json!({"messageType": "subscribe", "registration_id": id, "topic": "a/b"}), 400, "topic"),
        (
            json!({"messageType": "subscribe", "registration_id": "junk", "topic": "a"}),
            400,
            "registration_id",
        ),
        (json!({"messageType": "unregister", "registration_id": others}), 403, "registration_id"),
        (json!({"messageType": "ack"}), 400, "message_id"),
        (json!({"messageType": "idle"}), 400, "idle"),
        (json!({"messageType": "dance"}), 400, "messageType"),
    ] {
        let reply = device.ask("GCM", frame);
        assert!(reply["status"] == status && reply["error"].as_str().unwrap().contains(named), "{reply}");
    }
    post(&server, &others, "still registered", json!({}));
    assert_eq!(receive_all(&mut other, 1), ["still registered"]);
    device.send("OUT:GCM:1:{");
    assert_eq!(device.expect_close().0, 1007);
}

#[test]
fn a_field_too_long_to_be_valid_is_not_kept_for_the_answer() {
    let server = start("");
    let ((mut device, id), topic) = (registered(&server), "t".repeat(900));
    let frame = json!({"messageType": "subscribe", "registration_id": id, "topic": topic, "sender": "x".repeat(9000)});
    assert_eq!(
        device.ask("GCM", frame),
        json!({"messageType": "subscribe", "status": 200, "registration_id": id, "topic": topic})
    );
}

#[test]
fn too_many_apps_cannot_follow_one_topic() {
    let server = start("");
    let mut device = Channel::new(&server);
    let statuses = (0..17).map(|app| {
        let id = register(&mut device, "123", &app.to_string());
        change(&mut device, "subscribe", &id, "news")
    });
    assert_eq!(Vec::from_iter(statuses), [vec![200; 16], vec![429]].concat());
}

#[test]
fn its_mail_starts_at_sign_in_and_other_services_still_wait_for_their_greeting() {
    let server = start("");
    let (mut device, id) = registered(&server);
    let [notify, web_push] = device.subscribe();
    let credentials = device.leave();
    for text in ["1", "2"] {
        Sender::to(&server).send(&notify, text);
        post(&server, &id, text, json!({}));
        assert_eq!(server.http().push(&web_push, "", text).status, 201);
    }
    let mut device = Channel::returning(&server, &credentials);
    assert_eq!(receive_all(&mut device, 2), ["1", "2"]);
    for service in ["WEBPUSH", "NOTIFY"] {
        device.greet(service);
        assert_eq!(device.take(service, 2), ["1", "2"]);
    }
    device.expect_nothing();
}
