//! Messages from a sender to a device.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{
    CATEGORY, Ccs, change, post, post_as, receive, receive_all, register, registered, settings, start,
};
use crate::harness::{Channel, Mode, Server, eventually, numbered};
use crate::sleep::{self, Radio};

in_every_mode! { what_was_acked_arrives_in_order_after_a_crash }

fn what_was_acked_arrives_in_order_after_a_crash(mode: Mode) {
    let mut server = Server::start(mode, &settings("[limits]\nsubscription_messages = 1400"));
    let (device, id) = registered(&server);
    let (credentials, mut ccs) = (device.leave(), Ccs::new(&server, "123"));
    let stanza = |n| Ccs::stanza(&json!({"to": id, "message_id": n, "data": {"n": n}}).to_string());
    ccs.send(&numbered(0..1500).into_iter().map(stanza).collect::<String>());
    for (index, n) in numbered(0..1500).into_iter().enumerate() {
        let answer = ccs.message();
        let error = if index < 1400 { Value::Null } else { "DEVICE_MESSAGE_RATE_EXCEEDED".into() };
        assert_eq!((&answer["message_id"], &answer["error"]), (&n.into(), &error));
    }
    ccs.expect_nothing();

    server.restart();
    assert_eq!(receive_all(&mut Channel::returning(&server, &credentials), 1400), numbered(0..1400));
}

#[test]
fn a_message_reaches_its_device_with_values_as_strings() {
    let server = start("");
    let ((mut device, id), mut ccs) = (registered(&server), Ccs::authenticated(&server, "123"));
    let notification = json!({"title": "<b>&", "body_loc_args": ["a", 1]});
    let data = json!({"text": "é\n\"]]>", "number": 7, "yes": true, "object": {"a": [1, null]}});
    let message = json!({
        "to": id, "message_id": "m-1", "data": data, "notification": notification,
        "time_to_live": "600", "delay_while_idle": true, "collapse_key": "k", "priority": "high",
    });
    // No new stream and no bind, as in the specification; and a prefix, as in the server's own stanzas.
    ccs.send(&format!(
        "<message><g:gcm xmlns:g='google:mobile:data'>{}</g:gcm></message>",
        quick_xml::escape::escape(message.to_string())
    ));
    assert_eq!(ccs.message(), json!({"message_type": "ack", "from": id, "message_id": "m-1"}));
    let data = json!({"text": "é\n\"]]>", "number": "7", "yes": "true", "object": r#"{"a":[1,null]}"#});
    let expected = json!({
        "messageType": "message", "from": "123", "category": CATEGORY, "data": data,
        "notification": notification, "collapse_key": "k", "priority": "high",
    });
    assert_eq!(receive(&mut device), expected);
}

#[test]
fn each_cause_has_its_error_in_both_interfaces() {
    let server = start("[limits]\nsubscription_messages = 1");
    let ((mut device, id), mut ccs) = (registered(&server), Ccs::new(&server, "123"));
    let [others, gone, full] = [("456", CATEGORY), ("123", "gone"), ("123", "full")]
        .map(|(sender, app)| register(&mut device, sender, app));
    assert_eq!(change(&mut device, "unregister", &gone, ""), 200);
    assert_ne!(register(&mut device, "123", "gone"), gone);
    post(&server, &full, "fills it", json!({}));
    device.incoming("GCM");

    let big = |bytes| json!({"to": id, "dry_run": true, "data": {"k": "x".repeat(bytes)}, "notification": {"title": "t"}});
    assert_eq!(ccs.tell(with_id(big(4089))).message()["message_type"], "ack");
    // A lower-case word is a field that a 400 must name.
    for (message, xmpp, http) in [
        (json!({}), "INVALID_JSON", "MissingRegistration"),
        (json!({"to": &id[1..]}), "BAD_REGISTRATION", "InvalidRegistration"),
        (json!({"to": others}), "BAD_REGISTRATION", "MismatchSenderId"),
        (json!({"to": id, "restricted_package_name": "other"}), "BAD_REGISTRATION", "InvalidPackageName"),
        (json!({"to": gone}), "DEVICE_UNREGISTERED", "NotRegistered"),
        (json!({"to": gone, "dry_run": true}), "DEVICE_UNREGISTERED", "NotRegistered"),
        (json!({"to": full}), "DEVICE_MESSAGE_RATE_EXCEEDED", "DeviceMessageRateExceeded"),
        (big(4090), "INVALID_JSON", "MessageTooBig"),
        (json!({"to": 7}), "INVALID_JSON", "to"),
        (json!({"to": "/topics/a b"}), "INVALID_JSON", "to"),
        (json!({"to": id, "registration_ids": [id]}), "INVALID_JSON", "registration_ids"),
        (json!({"condition": "'a' in topics"}), "INVALID_JSON", "condition"),
        (json!({"to": id, "data": "text"}), "INVALID_JSON", "data"),
        (json!({"to": id, "data": {"from": 1}}), "INVALID_JSON", "data"),
        (json!({"to": id, "data": {"google.x": 1}}), "INVALID_JSON", "google.x"),
        (json!({"to": id, "notification": []}), "INVALID_JSON", "notification"),
        (json!({"to": id, "time_to_live": 2_419_201}), "INVALID_JSON", "time_to_live"),
        (json!({"to": id, "time_to_live": -1}), "INVALID_JSON", "time_to_live"),
        (json!({"to": id, "time_to_live": "soon"}), "INVALID_JSON", "time_to_live"),
        (json!({"to": id, "priority": "urgent"}), "INVALID_JSON", "priority"),
        (json!({"to": id, "collapse_key": {}}), "INVALID_JSON", "collapse_key"),
        (json!({"to": id, "delay_while_idle": "maybe"}), "INVALID_JSON", "delay_while_idle"),
    ] {
        let (nack, response) =
            (ccs.tell(with_id(message.clone())).message(), post_as(&server, "123", message.clone()));
        let to = message["to"].as_str().unwrap_or_default();
        assert_eq!(
            [&nack["message_type"], &nack["from"], &nack["message_id"], &nack["error"]],
            ["nack", to, "m", xmpp]
        );
        let description = nack["error_description"].as_str().unwrap();
        if http.starts_with(char::is_lowercase) {
            assert!(
                response.status == 400 && response.text().contains(http) && description.contains(http),
                "{message}"
            );
        } else {
            assert_eq!((response.status, &response.json()["results"]), (200, &json!([{"error": http}])));
            assert_eq!(response.header("retry-after"), None);
        }
    }
    for ack in [json!({"message_type": "ack", "to": id}), json!({"message_type": "ack", "message_id": "u"})] {
        let nack = ccs.tell(ack).message();
        assert!(nack["error"] == "BAD_ACK" && nack["from"].is_string(), "{nack}");
    }
    let deep = format!("{{\"message_id\":\"m\",\"data\":{}{}}}", "[".repeat(64), "]".repeat(64));
    for text in [deep, format!(r#"{{"to": "{id}", "message_id" : "m", "data": {{"cut": "\ud83d"}}}}"#)] {
        let nack = ccs.send(&Ccs::stanza(&text)).message();
        assert_eq!([&nack["message_id"], &nack["error"]], ["m", "INVALID_JSON"]);
    }
    for stanza in [Ccs::stanza("{\"message_id\":"), Ccs::stanza("{}"), "<message id='s&lt;'/>".into()] {
        let error = ccs.send(&stanza).until("</message>");
        assert!(error.starts_with("<message type=\"error\" id=\"s&lt;\"><error code=\"400\""), "{error}");
    }
    ccs.expect_nothing();
    device.expect_nothing();
}

fn with_id(mut message: Value) -> Value {
    message["message_id"] = "m".into();
    message
}

#[test]
fn a_full_store_asks_senders_to_come_back() {
    let mut server = start("");
    let (_, id) = registered(&server);
    server.configure(&settings("[limits]\nstore_size = 1"));
    server.restart();
    let nack = Ccs::new(&server, "123").tell(json!({"to": id, "message_id": "m"})).message();
    assert_eq!(nack["error"], "SERVICE_UNAVAILABLE");
    let response = post_as(&server, "123", json!({"to": id}));
    assert_eq!((response.status, response.header("retry-after")), (503, Some("10")));
}

#[test]
fn an_app_keeps_its_newest_four_collapse_keys() {
    let server = start("");
    let (mut device, id) = registered(&server);
    let neighbour = register(&mut device, "123", "neighbour");
    let credentials = device.leave();
    post(&server, &neighbour, "neighbour's", json!({"collapse_key": "a"}));
    post(&server, &id, "plain", json!({}));
    for text in ["a1", "b1", "a2", "c1", "d1", "e1", "d2"] {
        post(&server, &id, text, json!({"collapse_key": &text[..1]}));
    }
    post(&server, &id, "takes no place", json!({"collapse_key": "f", "time_to_live": 0}));
    let mut device = Channel::returning(&server, &credentials);
    assert_eq!(receive_all(&mut device, 6), ["neighbour's", "plain", "a2", "c1", "e1", "d2"]);
    assert_eq!(server.messages("replaced"), 3);

    // Those that were acknowledged have given their places up.
    let credentials = device.leave();
    ["w", "x", "y", "a"].into_iter().for_each(|key| post(&server, &id, key, json!({"collapse_key": key})));
    assert_eq!(receive_all(&mut Channel::returning(&server, &credentials), 4), ["w", "x", "y", "a"]);
}

#[test]
fn a_message_waits_no_longer_than_its_ttl_and_a_dry_run_not_at_all() {
    let server = start("");
    let (mut device, id) = registered(&server);
    post(&server, &id, "dry", json!({"dry_run": true}));
    post(&server, &id, "live", json!({"time_to_live": 0}));
    assert_eq!(receive_all(&mut device, 1), ["live"]);
    let credentials = device.leave();
    for ttl in [0, 1, 2_419_200] {
        post(&server, &id, &ttl.to_string(), json!({"time_to_live": ttl}));
    }
    eventually("one has expired", || server.messages("expired") == 1);
    assert_eq!(receive_all(&mut Channel::returning(&server, &credentials), 1), ["2419200"]);
}

#[test]
fn delayed_mail_waits_until_the_device_is_active_or_connects_anew() {
    let server = start("");
    let (mut device, id) = registered(&server);
    let set_idle =
        |device: &mut Channel, idle: bool| device.tell("GCM", json!({"messageType": "idle", "idle": idle}));
    let delay = |device: &mut Channel| {
        set_idle(device, true);
        device.expect_nothing();
        post(&server, &id, "delayed", json!({"delay_while_idle": true}));
        post(&server, &id, "prompt", json!({}));
        assert_eq!(receive_all(device, 1), ["prompt"]);
    };
    delay(&mut device);
    set_idle(&mut device, false);
    assert_eq!(receive_all(&mut device, 1), ["delayed"]);
    delay(&mut device);
    assert_eq!(receive_all(&mut Channel::returning(&server, &device.leave()), 1), ["delayed"]);
}

#[test]
fn being_active_leaves_a_minimum_urgency_in_force() {
    let server = start("");
    let (mut device, id) = registered(&server);
    device.tell("GCM", json!({"messageType": "idle", "idle": true}));
    assert_eq!(device.ask("WEBPUSH", json!({"messageType": "urgency", "min": "high"}))["status"], 200);
    device.tell("GCM", json!({"messageType": "idle", "idle": false}));
    device.expect_nothing();
    ["normal", "high"]
        .into_iter()
        .for_each(|priority| post(&server, &id, priority, json!({"priority": priority})));
    assert_eq!(receive_all(&mut device, 1), ["high"]);
}

#[test]
fn a_message_wakes_a_sleeping_device_unless_it_may_be_delayed() {
    let (server, radio) = (start(&sleep::settings("")), Radio::on("127.0.0.1"));
    let (mut device, id) = registered(&server);
    assert_eq!(
        device.ask("NOTIFY", json!({"messageType": "registerUA", "data": radio.offer("07")}))["pushMode"],
        "udp"
    );
    assert_eq!(device.expect_close().0, 4774);
    post(&server, &id, "delayed", json!({"delay_while_idle": true, "priority": "high"}));
    post(&server, &id, "delayed too", json!({"delay_while_idle": true}));
    radio.expect_no_datagram();
    post(&server, &id, "prompt", json!({}));
    radio.expect_datagram();
    let texts = receive_all(&mut Channel::returning(&server, &device.credentials()), 3);
    assert_eq!(BTreeSet::from_iter(texts), ["delayed", "delayed too", "prompt"].map(String::from).into());
    assert_eq!(server.metric("wakeups_total"), 1);
}
