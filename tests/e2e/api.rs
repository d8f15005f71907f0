//! The notification API's calls and errors.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use pem::{EncodeConfig, LineEnding, Pem};
use serde_json::json;
use tungstenite::Message;

use crate::harness::{Device, Mode, Sender, Server, numbered};

#[test]
fn a_token_key_guards_the_token_route() {
    let server = Server::start(Mode::ANY, "token_key = 'open sesame'");
    let mut http = server.http();
    for wrong in ["", "Authorization: Bearer open\r\n", "Authorization: Basic open sesame\r\n"] {
        assert_eq!(http.request("GET", "/token", wrong, "").status, 401);
    }
    assert_eq!(http.request("OPTIONS", "/token", "", "").status, 204);
    let response = http.request("POST", "/token", "Authorization: bearer open sesame\r\n", "");
    assert_eq!(response.header("access-control-allow-origin"), Some("*"));
    assert!(Device::returning(&server, &response.text()).waiting().is_empty());
    assert!(!server.log().contains("sesame"));
}

#[test]
fn a_forged_token_is_refused_and_its_socket_closed() {
    let (server, other) = (Server::start(Mode::ANY, ""), Server::start(Mode::ANY, ""));
    for token in [other.token(), server.token() + "A", String::new(), "é".into()] {
        let mut device = Device::connect(&server, &token);
        let expected = json!({
            "messageType": "registerUA", "status": "ERROR", "statusCode": 401,
            "reason": "Token is not valid for this server",
        });
        assert_eq!(device.sign_in(json!({})), expected);
        assert_eq!(device.expect_close(), 1008);
    }
}

#[test]
fn a_token_outlives_the_rotation_of_its_secret() {
    let [old, new] = ["11", "22"].map(|byte| byte.repeat(32));
    let mut server = Server::start(Mode::ANY, &format!("secrets = ['{old}']"));
    let token = server.token();
    for (settings, status) in [
        (format!("secrets = ['{new}', '{old}']"), 200),
        (format!("secrets = ['{new}']\nnext_secret = '{old}'"), 200),
        (format!("secrets = ['{new}']"), 401),
    ] {
        server.configure(&settings);
        server.restart();
        assert_eq!(Device::connect(&server, &token).sign_in(json!({}))["statusCode"], status);
    }
}

#[test]
fn a_key_is_taken_in_each_of_its_forms() {
    let server = Server::start(Mode::ANY, "");
    let mut device = Device::new(&server);
    let pem = |ending| {
        pem::encode_config(
            &Pem::new("PUBLIC KEY", Sender::public_der()),
            EncodeConfig::new().set_line_ending(ending),
        )
    };
    let forms = [pem(LineEnding::LF).into_bytes(), pem(LineEnding::CRLF).into_bytes(), Sender::public_der()];
    for pbkbase64 in
        forms.iter().flat_map(|form| [STANDARD.encode(form), URL_SAFE_NO_PAD.encode(form) + "\n"])
    {
        let path = format!("/notify/{}", hex::encode(digest(&SHA256, format!("W{pbkbase64}").as_bytes())));
        let expected = json!({
            "messageType": "registerWA", "status": "REGISTERED", "statusCode": 200,
            "watoken": "W", "url": server.url() + &path,
        });
        assert_eq!(device.call("registerWA", json!({"watoken": "W", "pbkbase64": pbkbase64})), expected);
        let signature = STANDARD.encode(Sender::signature("hi"));
        assert_eq!(Sender::to(&server).post(&path, "hi", json!({"signature": signature})).status, 200);
        assert_eq!(device.take(1), ["hi"]);
    }
}

#[test]
fn a_short_key_is_refused_by_name_unless_the_floor_is_lowered() {
    // PKCS #1 for an odd 1024-bit modulus and the exponent 65537.
    let der =
        [&[0x30, 0x81, 0x89, 0x02, 0x81, 0x81, 0x00][..], &[0xc3; 128], &[0x02, 0x03, 0x01, 0x00, 0x01]]
            .concat();
    let application = json!({"watoken": "W", "pbkbase64": STANDARD.encode(der)});
    let refusal = Device::new(&Server::start(Mode::ANY, "")).call("registerWA", application.clone());
    assert_eq!(refusal["statusCode"], 400);
    assert_eq!(refusal["reason"], "The RSA key has 1024 bits; notify.min_key_bits asks for 2048");
    let lenient = Server::start(Mode::ANY, "notify.min_key_bits = 1024");
    assert_eq!(Device::new(&lenient).call("registerWA", application)["statusCode"], 200);
}

#[test]
fn a_wrong_call_gets_an_error_and_keeps_the_socket() {
    let server = Server::start(Mode::ANY, "");
    let mut device = Device::connect(&server, &server.token());
    assert_eq!(device.call("registerWA", Device::application("W"))["statusCode"], 401);
    device.sign_in(json!({}));
    for (message_type, data, code) in [
        ("registerWA", json!({"pbkbase64": Sender::pbkbase64()}), 400),
        ("registerWA", json!({"watoken": "W"}), 400),
        ("registerWA", json!({"watoken": "W", "pbkbase64": "bm90IGEga2V5"}), 400),
        ("registerWA", json!("not an object"), 400),
        ("unregisterUA", json!({"uatoken": "forged"}), 401),
        ("registerUA", json!({"uatoken": server.token()}), 403),
        ("ack", json!({}), 400),
        ("no \"such\" call", json!({}), 400),
    ] {
        let reply = device.call(message_type, data);
        assert_eq!((&reply["status"], &reply["statusCode"]), (&json!("ERROR"), &json!(code)), "{reply}");
    }
    device.socket.send(Message::text("PING")).unwrap();
    assert_eq!(device.message(), Message::text("PONG"));
}

#[test]
fn each_sender_error_has_its_status_and_reason() {
    let server = Server::start(Mode::ANY, "");
    let mut device = Device::new(&server);
    let path = device.subscribe("user");
    let unknown = format!("/notify/{}", "0".repeat(64));
    let body = |fields| Sender::body("hi", fields);
    let mut sender = Sender::to(&server);
    for (path, body, status, reason) in [
        (&path, String::new(), 400, "JSON not valid"),
        (&path, "{\"messageType\":".into(), 400, "JSON not valid"),
        (&path, format!("{{\"a\":{}{}}}", "[".repeat(64), "]".repeat(64)), 400, "JSON not valid"),
        (&path, body(json!({"message": 5})), 400, "JSON not valid"),
        (&path, body(json!({"ttl": -1})), 400, "JSON not valid"),
        (&path, body(json!({"ttl": "NaN"})), 400, "JSON not valid"),
        (&path, body(json!({"id": {}})), 400, "JSON not valid"),
        (&path, body(json!({"messageType": "other"})), 400, "Not messageType=notification"),
        (&path, body(json!({"signature": null})), 401, "You must sign your message with your Private Key"),
        (&path, body(json!({"signature": ""})), 401, "You must sign your message with your Private Key"),
        (&unknown, body(json!({})), 404, "No valid AppToken"),
        (&"/notify/short".into(), body(json!({})), 404, "No valid AppToken"),
        (&path, Sender::body(&("é".repeat(2048) + "x"), json!({})), 413, "Body too big"),
        (&path, body(json!({"id": "x".repeat(257)})), 413, "Body too big"),
    ] {
        let response = sender.0.request("POST", path, "", &body);
        assert_eq!(
            (response.status, response.json()),
            (status, json!({"status": "ERROR", "reason": reason})),
            "{body}"
        );
    }
    for fits in ["é".repeat(2048), "\u{1}".repeat(4096), String::new()] {
        sender.send(&path, &fits);
        assert_eq!(device.take(1), [fits]);
    }
}

#[test]
fn a_signature_too_long_for_any_key_is_refused_before_the_store_is_asked() {
    let server = Server::start(Mode::ANY, "");
    // Only the store could say that no device has this URL.
    let (mut sender, unknown) = (Sender::to(&server), format!("/notify/{}", "0".repeat(64)));
    for signature in ["ab".repeat(1025), STANDARD.encode(vec![0xff; 750_000])] {
        let response = sender.post(&unknown, "hi", json!({"signature": signature}));
        assert!(response.status == 403 && response.names("signature is longer"), "{response:?}");
    }
    assert_eq!(sender.post(&unknown, "hi", json!({"signature": "ab".repeat(1024)})).status, 404);
}

#[test]
fn get_all_messages_signs_in_and_a_long_backlog_follows_singly() {
    let server = Server::start(Mode::ANY, "");
    let (token, path) = Device::absent(&server, "user");
    Sender::to(&server).send_all(&path, &numbered(0..500));
    let mut device = Device::connect(&server, &token);
    let reply = device.call("getAllMessages", json!({"uatoken": token}));
    let first = reply["messages"].as_array().unwrap();
    assert!((100..500).contains(&first.len()));
    assert_eq!(
        first.iter().map(|mail| mail["message"].as_str().unwrap()).collect::<Vec<_>>(),
        numbered(0..first.len())
    );
    assert_eq!(device.take(500 - first.len()), numbered(first.len()..500));
    assert_eq!(device.waiting(), numbered(0..first.len()));
}

#[test]
fn unregistering_an_application_drops_its_url_and_its_mail() {
    let server = Server::start(Mode::ANY, "");
    let mut device = Device::new(&server);
    let [dropped, kept, _] = ["dropped", "kept", "kept"].map(|watoken| device.subscribe(watoken));
    let mut sender = Sender::to(&server);
    for path in [&dropped, &kept, &dropped] {
        sender.send(path, path);
        device.frame();
    }
    let expected = json!({"messageType": "unregisterWA", "status": "UNREGISTERED", "statusCode": 200, "url": server.url() + &dropped});
    assert_eq!(device.call("unregisterWA", Device::application("dropped")), expected);
    let expected = json!({"messageType": "getRegisteredWA", "status": "OK", "statusCode": 200, "WATokens": [server.url() + &kept]});
    assert_eq!(device.call("getRegisteredWA", json!(null)), expected);
    assert_eq!(device.waiting(), [kept]);
    assert_eq!(sender.post(&dropped, "hi", json!({})).status, 404);
}

#[test]
fn an_unregistered_device_is_forgotten_and_can_start_again() {
    let server = Server::start(Mode::ANY, "");
    let (mut device, mut partner) = (Device::new(&server), Device::new(&server));
    let (own, shared) = (device.subscribe("own"), device.subscribe("shared"));
    partner.subscribe("shared");
    let mut sender = Sender::to(&server);
    sender.send(&own, "unread");
    device.frame();
    assert_eq!(device.call("unregisterUA", json!({}))["status"], "UNREGISTERED");
    assert_eq!(device.expect_close(), 1000);

    assert_eq!(sender.post(&own, "hi", json!({})).status, 404);
    sender.send(&shared, "for the one that is left");
    assert_eq!(partner.take(1), ["for the one that is left"]);
    let mut device = Device::returning(&server, &device.token);
    assert!(device.waiting().is_empty());
    assert_eq!(device.call("getRegisteredWA", json!({}))["WATokens"], json!([]));
}
