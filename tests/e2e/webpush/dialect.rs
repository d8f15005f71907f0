//! The browser's frames.

use std::collections::HashSet;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;
use tungstenite::Message;

use super::expect_error;
use crate::harness::{Browser, Device, Mode, Server, eventually};

in_every_mode! { each_frame_has_its_answer }

fn each_frame_has_its_answer(mode: Mode) {
    let server = Server::start(mode, "public_url = 'https://push.example.com'");
    let (mut browser, hello) = Browser::hello(&server, json!({"broadcasts": {}}));
    let uaid = browser.token.clone();
    assert_eq!(hex::decode(&uaid).unwrap().len(), 16);
    assert_eq!(
        hello,
        json!({"messageType": "hello", "status": 200, "uaid": uaid, "use_webpush": true, "broadcasts": {}})
    );

    let channel = Browser::channel(0xabc).to_uppercase();
    let registered = browser.call("register", json!({"channelID": channel}));
    let url = registered["pushEndpoint"].as_str().unwrap();
    assert_eq!(
        registered,
        json!({"messageType": "register", "status": 200, "channelID": channel, "pushEndpoint": url})
    );
    assert_eq!(browser.call("register", json!({"channelID": channel, "key": null})), registered);
    let path = url.strip_prefix("https://push.example.com").unwrap();

    for _ in 0..4 {
        browser = Browser::returning(&server, &browser.leave());
        assert_eq!(server.http().request("POST", path, "TTL: 60\r\n", "").status, 201);
        let notification = browser.frame();
        let version = &notification["version"];
        assert_eq!(
            notification,
            json!({"messageType": "notification", "channelID": channel, "version": version})
        );
        browser.send(json!({"messageType": "ack", "updates": [7, {}, {"version": version}]}));
        browser.send(json!({"messageType": "nack", "version": version, "code": 301}));
        browser.send(json!({}));
        assert_eq!(browser.message(), Message::text("{}"));
    }
    eventually("acks and nacks are counted", || {
        server.messages("acknowledged") + server.messages("nacked") == 8
    });

    let channel = channel.to_lowercase().replace('-', "");
    let expected = json!({"messageType": "unregister", "status": 200, "channelID": channel});
    assert_eq!(browser.call("unregister", json!({"channelID": channel, "code": 200})), expected);
    expect_error(&server.http().push(path, "", "hi"), 410, 106, "unsubscribed");
    let mut browser = Browser::returning(&server, &browser.leave());
    assert_eq!(browser.call("register", json!({"channelID": channel}))["status"], 200);
    expect_error(&server.http().push(path, "", "hi"), 410, 106, "unsubscribed");
}

#[test]
fn only_the_uaid_of_a_stored_device_is_kept() {
    let [old, new] = ["11", "22"].map(|byte| byte.repeat(32));
    let mut server = Server::start(Mode::ANY, &format!("secrets = ['{old}']"));
    let never_subscribed = Browser::new(&server).leave();
    for uaid in [json!(never_subscribed), json!("0".repeat(32)), json!("é".repeat(18)), json!(""), json!(7)]
    {
        assert_ne!(Browser::hello(&server, json!({"uaid": uaid})).1["uaid"], uaid);
    }
    let mut browser = Browser::new(&server);
    let path = browser.register(1, None);
    server.configure(&format!("secrets = ['{new}', '{old}']"));
    server.restart();
    server.http().push_all(&path, "", &["under a retired secret"]);
    assert_eq!(Browser::returning(&server, &browser.token).take(1), ["under a retired secret"]);
}

#[test]
fn only_the_start_of_an_overlong_broadcast_name_is_kept_for_the_answer() {
    let server = Server::start(Mode::ANY, "");
    let (_, reply) = Browser::hello(&server, json!({"broadcasts": {"€".repeat(4000): "v1"}}));
    assert_eq!(reply["broadcasts"], json!({"errors": {"€".repeat(53): "Broadcast not found"}}));
}

#[test]
fn a_channel_belongs_to_its_own_device() {
    let server = Server::start(Mode::ANY, "");
    let (mut first, mut second) = (Browser::new(&server), Browser::new(&server));
    let (path, _) = (first.register(1, None), second.register(1, None));
    server.http().push_all(&path, "", &["for the first"]);
    let notification = first.frame();
    second.ack(&notification);
    second.call("unregister", json!({"channelID": Browser::channel(1)}));
    assert_eq!(Browser::returning(&server, &first.leave()).frame(), notification);
    server.http().push_all(&path, "", &["still subscribed"]);
}

#[test]
fn push_urls_share_nothing_and_cannot_be_altered() {
    let server = Server::start(Mode::ANY, "");
    let (mut browser, mut http) = (Browser::new(&server), server.http());
    let paths: Vec<_> = (0..20).map(|channel| browser.register(channel, None)).collect();
    let token = |path: &str| URL_SAFE_NO_PAD.decode(path.strip_prefix("/wpush/v1/").unwrap()).unwrap();
    let mut runs = HashSet::new();
    let known = [hex::decode(&browser.token).unwrap(), b"d9b74644".into()];
    for bytes in paths.iter().map(|path| token(path)).chain(known) {
        assert!(bytes.windows(6).all(|run| runs.insert(run.to_vec())), "two of them share six bytes");
    }
    for at in 0..token(&paths[0]).len() {
        let mut forged = token(&paths[0]);
        forged[at] ^= 1;
        let path = format!("/wpush/v1/{}", URL_SAFE_NO_PAD.encode(forged));
        expect_error(&http.push(&path, "", "hi"), 404, 102, "did not issue");
    }
}

#[test]
fn a_bad_field_gets_a_status_and_a_frame_out_of_order_closes() {
    let server = Server::start(Mode::ANY, "limits.device_subscriptions = 1");
    let mut browser = Browser::new(&server);
    browser.register(1, None);
    for (message_type, fields, status, named) in [
        ("register", json!({"channelID": "not a UUID"}), 400, "channelID"),
        ("unregister", json!({}), 400, "channelID"),
        (
            "register",
            json!({"channelID": Browser::channel(1), "key": URL_SAFE_NO_PAD.encode([4; 65])}),
            400,
            "key",
        ),
        ("register", json!({"channelID": Browser::channel(2)}), 429, "limits.device_subscriptions"),
        ("urgency", json!({"min": "extreme"}), 400, "very-low"),
        ("registerUA", json!({}), 400, "messageType"),
    ] {
        let reply = browser.call(message_type, fields.clone());
        assert!(reply["status"] == status && reply["channelID"] == fields["channelID"], "{reply}");
        assert!(reply["error"].as_str().unwrap().contains(named), "{reply}");
        assert_eq!(reply["pushEndpoint"].as_str(), (message_type == "register").then_some(""), "{reply}");
    }
    browser.send(json!({"messageType": "hello"}));
    assert_eq!(browser.expect_close(), 1008);

    let mut rude = Device::connect(&server, "");
    rude.send(json!({"messageType": "register", "channelID": Browser::channel(1)}));
    assert_eq!(rude.expect_close(), 1008);
    let mut garbled = Browser::new(&server);
    garbled.socket.send(Message::text("{")).unwrap();
    assert_eq!(garbled.expect_close(), 1007);
}
