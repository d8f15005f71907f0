//! A GCM sender's messages to `/devices/<name>`, and names in what comes back.

use serde_json::{Value, json};

use super::app::{App, expect_waiting};
use super::client::{Dialect, Route};
use super::{AWKWARD_NAME, admin, closed, open, start};
use crate::gcm::{self, Ccs};
use crate::harness::{Channel, Server, numbered};

/// The one result of a message over HTTP.
#[track_caller]
fn send_as(server: &Server, sender: &str, name: &str, mut fields: Value) -> Value {
    (fields["to"], fields["data"]) = (format!("/devices/{name}").into(), json!({"n": name}));
    let mut answer = gcm::post_as(server, sender, fields).json();
    let is_sent = answer["results"][0]["message_id"].is_string();
    let counts = json!([answer["success"], answer["failure"], answer["canonical_ids"]]);
    assert_eq!(counts, json!([u8::from(is_sent), u8::from(!is_sent), 0]), "{answer}");
    assert_eq!(answer["results"].as_array().unwrap().len(), 1);
    answer["results"][0].take()
}

/// The apps that the next messages are for, in the order of their names. No more may be on their way.
#[track_caller]
fn categories(channel: &mut Channel, count: usize) -> Vec<Value> {
    let categories = admin::sorted((0..count).map(|_| gcm::receive(channel)["category"].take()));
    channel.expect_nothing();
    categories
}

#[test]
fn a_message_to_a_name_is_answered_like_one_to_a_registration_id() {
    let mut server = start(&closed(""));
    let mut ccs = Ccs::new(&server, "123");
    let mut bystander = App::named(&server, "T-10");
    for name in ["T-1", AWKWARD_NAME] {
        let (mut app, to) = (App::named(&server, name), format!("/devices/{name}"));
        assert!(send_as(&server, "123", name, json!({}))["message_id"].as_str().unwrap().starts_with("0:"));
        let expected =
            json!({"messageType": "message", "from": "123", "category": "app", "data": {"n": name}});
        assert_eq!(gcm::receive(&mut app.channel), expected);

        let ack = ccs.tell(json!({"to": to, "message_id": "m", "data": {"n": name}})).message();
        assert_eq!(ack, json!({"message_type": "ack", "from": to, "message_id": "m"}));
        assert_eq!(gcm::receive(&mut app.channel), expected);
    }
    bystander.expect(&[]);
    let credentials = bystander.leave();
    gcm::post(&server, "/devices/T-10", "kept", json!({}));
    server.restart();
    expect_waiting(&server, &credentials, &["kept"]);
}

#[test]
fn it_reaches_each_app_of_its_sender_and_no_other() {
    let server = start(&closed(""));
    let mut channel = Dialect::Channel.enrol(&server, &Route::named(&server, "T-1")).into_channel();
    let [first, ..] = [("123", "a"), ("123", "b"), ("456", "c")]
        .map(|(sender, app)| gcm::register(&mut channel, sender, app));
    send_as(&server, "123", "T-1", json!({}));
    assert_eq!(categories(&mut channel, 2), ["a", "b"]);
    let ack = Ccs::new(&server, "123").tell(json!({"to": "/devices/T-1", "message_id": "m"})).message();
    assert_eq!(ack["message_type"], "ack");
    assert_eq!(categories(&mut channel, 2), ["a", "b"]);
    send_as(&server, "456", "T-1", json!({}));
    assert_eq!(categories(&mut channel, 1), ["c"]);

    send_as(&server, "123", "T-1", json!({"dry_run": true}));
    send_as(&server, "123", "T-1", json!({"restricted_package_name": "b"}));
    assert_eq!(categories(&mut channel, 1), ["b"]);
    assert_eq!(gcm::change(&mut channel, "unregister", &first, ""), 200);
    send_as(&server, "123", "T-1", json!({"time_to_live": 0}));
    assert_eq!(categories(&mut channel, 1), ["b"]);
}

#[test]
fn a_collapse_key_holds_across_a_name_and_a_registration_id() {
    let server = start(&closed(""));
    let app = App::named(&server, "T-1");
    let (registration_id, credentials) = (app.registration_id.clone(), app.leave());
    gcm::post(&server, &registration_id, "old", json!({"collapse_key": "k"}));
    gcm::post(&server, "/devices/T-1", "new", json!({"collapse_key": "k"}));
    expect_waiting(&server, &credentials, &["new"]);
}

#[test]
fn a_name_that_leads_to_no_app_is_an_error() {
    let server = start(&closed("[limits]\nsubscription_messages = 1"));
    App::named(&server, "T-1").leave();
    gcm::post(&server, "/devices/T-1", "fills the mailbox", json!({}));
    Dialect::WebPush.enrol(&server, &Route::named(&server, "browser")).subscribe();
    for (sender, name, http, xmpp) in [
        ("123", "T-2", "InvalidRegistration", "BAD_REGISTRATION"),
        ("123", "t-1", "InvalidRegistration", "BAD_REGISTRATION"),
        ("123", "T-", "InvalidRegistration", "BAD_REGISTRATION"),
        ("123", "", "InvalidRegistration", "BAD_REGISTRATION"),
        ("123", "T-1\0", "InvalidRegistration", "BAD_REGISTRATION"),
        ("123", &"x".repeat(300), "InvalidRegistration", "BAD_REGISTRATION"),
        ("123", "browser", "NotRegistered", "DEVICE_UNREGISTERED"),
        ("456", "T-1", "NotRegistered", "DEVICE_UNREGISTERED"),
        ("123", "T-1", "DeviceMessageRateExceeded", "DEVICE_MESSAGE_RATE_EXCEEDED"),
    ] {
        assert_eq!(send_as(&server, sender, name, json!({})), json!({"error": http}), "{name}");
        let message = json!({"to": format!("/devices/{name}"), "message_id": "m"});
        assert_eq!(Ccs::new(&server, sender).tell(message).message()["error"], xmpp, "{name}");
    }
}

#[test]
fn of_two_fleets_devices_with_one_name_a_sender_reaches_the_one_in_its_own_fleet() {
    let server = start(&closed("senders = ['123']"));
    let mut terminal = App::named(&server, "same");
    let code = Route::with(&admin::issue_code(&server, "kiosks", "same"));
    let mut kiosk = Dialect::Channel.enrol(&server, &code).into_channel();
    gcm::register(&mut kiosk, "456", "kiosk");
    assert!(send_as(&server, "123", "same", json!({}))["message_id"].is_string());
    assert_eq!(categories(&mut terminal.channel, 1), ["app"]);
    // No fleet lists this sender, so it might mean either.
    assert_eq!(send_as(&server, "456", "same", json!({})), json!({"error": "InvalidParameters"}));
    kiosk.expect_nothing();
}

#[test]
fn messages_to_a_name_keep_their_order() {
    let server = start(&closed(""));
    let (mut app, mut ccs) = (App::named(&server, "T-1"), Ccs::new(&server, "123"));
    let texts = numbered(0..100);
    for text in &texts {
        ccs.tell(json!({"to": "/devices/T-1", "message_id": text, "data": {"n": text}}));
    }
    assert_eq!(gcm::receive_all(&mut app.channel, texts.len()), texts);
}

#[test]
fn a_receipt_for_a_message_to_a_name_has_that_name() {
    let server = start(&closed(""));
    let (mut app, mut ccs) = (App::named(&server, "T-1"), Ccs::new(&server, "123"));
    let message = json!({"to": "/devices/T-1", "message_id": "m", "data": {"n": "hi"}, "delivery_receipt_requested": true});
    assert_eq!(ccs.tell(message).message()["message_type"], "ack");
    app.expect(&["hi"]);
    let receipt = &ccs.message()["data"];
    assert_eq!([&receipt["original_message_id"], &receipt["device_registration_id"]], ["m", "/devices/T-1"]);
}

#[test]
fn an_upstream_message_has_its_device_s_name_and_none_that_the_device_claims() {
    let mut server = start(&open(""));
    let mut expected = Vec::new();
    for (route, name) in [
        (Route::named(&server, AWKWARD_NAME), Some(AWKWARD_NAME)),
        (Route::terminals(), None),
        (Route::bare(), None),
    ] {
        let App { mut channel, registration_id } = App::new(&server, &route);
        channel.tell(
            "GCM",
            json!({"messageType": "upstream", "registration_id": registration_id, "message_id": "u", "name": "T-1", "data": {}}),
        );
        channel.expect_nothing();
        expected.push(json!([registration_id, name]));
    }
    server.restart();
    let mut ccs = Ccs::new(&server, "123");
    let messages = [(); 3].map(|()| ccs.message()).map(|message| json!([message["from"], message["name"]]));
    assert_eq!(admin::sorted(messages), admin::sorted(expected));
}
