//! A stranger tries each way into a closed server. Codes and certificates have more in their own files.

use serde_json::json;
use tungstenite::Message;

use super::client::{Credential, DIALECTS, Dialect, Route, absent, answer, refusals};
use super::{TERMINALS_KEY, admin, closed, open, start};
use crate::gcm;
use crate::harness::{Channel, Device, Mode, Peer, Sender, Server, eventually_eq};

in_every_mode! { a_stranger_is_refused_on_every_dialect_and_leaves_nothing_behind }

#[track_caller]
fn expect_no_device(server: &Server) {
    assert_eq!(admin::listed(server, "", "id"), [""; 0]);
    assert_eq!([admin::census(server, "terminals"), admin::census(server, "kiosks")], [[0; 5]; 2]);
    eventually_eq(|| server.metric("devices_connected"), 0);
}

/// The text of all that comes before the server closes, and the close's code.
fn rest(mut device: Device) -> (Vec<String>, u16) {
    let mut texts = Vec::new();
    loop {
        match device.message() {
            Message::Close(frame) => return (texts, frame.unwrap().code.into()),
            text => texts.push(text.to_string()),
        }
    }
}

/// Sends the frames in one write, without waiting for any answer.
fn pipeline(server: &Server, route: &Route, frames: &[String]) -> (Vec<String>, u16) {
    let mut device = route.socket(server);
    for frame in frames {
        device.socket.write(Message::text(frame)).unwrap();
    }
    device.socket.flush().unwrap();
    rest(device)
}

fn a_stranger_is_refused_on_every_dialect_and_leaves_nothing_behind(mode: Mode) {
    let server = Server::start(mode, &closed(""));
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &Route::bare(), "anonymous");
        dialect.expect_refusal(&server, &Route::with("wrong"), "wrong_key");
    }
    // `/token` has no socket to close.
    for reason in ["anonymous", "wrong_key"] {
        eventually_eq(|| server.metric(&format!("closes_total{{reason=\"{reason}\"}}")), 2);
    }
    expect_no_device(&server);
}

#[test]
fn what_is_nearly_a_key_is_refused() {
    let server = start(&closed(""));
    let (short, long) = (&TERMINALS_KEY[..TERMINALS_KEY.len() - 1], format!("{TERMINALS_KEY}0"));
    for guess in [short, &long, &TERMINALS_KEY.to_uppercase(), "terminals", "%00", &"a".repeat(4000)] {
        for dialect in DIALECTS {
            dialect.expect_refusal(&server, &Route::with(guess), "wrong_key");
        }
    }
    let misplaced = [format!("/{TERMINALS_KEY}"), format!("/?e={TERMINALS_KEY}"), "/e/".into(), "/e".into()];
    for path in misplaced {
        let mut device = Device::at(&path, server.connect(), "");
        device.send(json!({"messageType": "hello", "use_webpush": true}));
        assert_eq!(answer(&mut device), None, "{path}");
    }
    expect_no_device(&server);
}

#[test]
fn a_wrong_key_is_refused_on_an_open_server_too() {
    let server = start(&open(""));
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &Route::with("wrong"), "wrong_key");
    }
    expect_no_device(&server);
    for dialect in DIALECTS {
        let (anonymous, _) = absent(&server, dialect, &Route::bare());
        anonymous.expect_refusal(&server, &Route::with("wrong"), "wrong_key");
        anonymous.sign_in(&server, &Route::bare());
    }
}

#[test]
fn a_token_key_is_no_way_into_a_closed_server() {
    let server = start(&format!("token_key = 'sesame'\n{}", closed("")));
    let bearer = "Authorization: Bearer sesame\r\n";
    for method in ["GET", "POST"] {
        assert_eq!(Route::bare().request(&server, method, "/token", bearer).status, 403);
        assert_eq!(Route::with("sesame").request(&server, method, "/token", bearer).status, 403);
        assert_eq!(Route::bare().request(&server, method, "/token", "").status, 403);
    }
    eventually_eq(|| ["anonymous", "wrong_key"].map(|reason| refusals(&server, reason)), [4, 2]);
    expect_no_device(&server);
    Dialect::Notify.enrol(&server, &Route::terminals());
}

#[test]
fn a_credential_from_when_the_server_was_open_is_refused() {
    let mut server = start(&open(""));
    let mut credentials = Vec::new();
    for dialect in DIALECTS {
        let (subscribed, address) = absent(&server, dialect, &Route::bare());
        address.send(&server, "not to be read");
        credentials.extend([subscribed, dialect.obtain(&server, &Route::bare()).unwrap()]);
    }
    let stored = admin::listed(&server, "", "id");
    server.configure(&closed(""));
    server.restart();
    for credential in &credentials {
        credential.expect_refusal(&server, &Route::bare(), "anonymous");
        credential.expect_refusal(&server, &Route::with("wrong"), "wrong_key");
    }
    // This frame signs in too, and its answer would hold the mail.
    let mut device = Route::bare().socket(&server);
    device.send(json!({"messageType": "getAllMessages", "data": {"uatoken": credentials[0].text}}));
    assert_eq!(answer(&mut device), None);
    assert_eq!((admin::listed(&server, "", "id"), server.messages("delivered")), (stored, 0));
}

#[test]
fn a_credential_that_is_made_up_or_of_another_server_is_no_way_in() {
    let (server, other) = (start(&closed("")), start(&closed("")));
    let [token, uaid, channel] = DIALECTS.map(|dialect| absent(&other, dialect, &Route::terminals()).0);
    for text in [uaid.text, "0".repeat(32), "junk".into()] {
        Credential { dialect: Dialect::WebPush, text }.expect_refusal(&server, &Route::bare(), "anonymous");
    }

    let greeting = json!({"messageType": "registerUA", "data": {"uatoken": token.text}});
    let (answers, _) = pipeline(&server, &Route::bare(), &[greeting.to_string()]);
    assert!(answers.iter().all(|answer| answer.contains("\"ERROR\"")), "{answers:?}");

    let frames = ["HELO:v1:60".into(), format!("AUTH:{}", channel.text), "AUTH:".into()];
    let (answers, code) = pipeline(&server, &Route::bare(), &frames);
    assert!(answers[1..].iter().all(|answer| answer == "AUTH:INVALID") && code == 4403, "{answers:?} {code}");
    expect_no_device(&server);
}

#[test]
fn frames_behind_a_refused_greeting_or_in_place_of_one_are_not_served() {
    let server = start(&open(""));
    let token = server.token();
    server.reload(&closed(""));
    let register_wa = json!({"messageType": "registerWA", "data": Device::application("app")}).to_string();
    let register = json!({"messageType": "register", "channelID": "d9b74644-4f97-46aa-b8fa-000000000001"});
    let register_gcm = json!({"messageType": "register", "sender": "123", "category": "app"});
    let greetings = [
        vec![json!({"messageType": "registerUA", "data": {"uatoken": token}}).to_string()],
        vec![json!({"messageType": "hello", "use_webpush": true}).to_string()],
        vec!["HELO:v1:60".into(), "AUTH:".into()],
    ];
    let requests = [register_wa, register.to_string(), format!("OUT:GCM:1:{register_gcm}")];
    for (greeting, request) in greetings.iter().zip(requests) {
        let (_, before_greeting) = greeting.split_last().unwrap();
        let helo = Vec::from_iter(before_greeting.iter().map(|_| "HELO:v1".to_owned()));
        let request = [request];
        for route in [Route::bare(), Route::with("wrong")] {
            let behind = [&greeting[..], &request, &greeting[..]].concat();
            assert_eq!(pipeline(&server, &route, &behind), (helo.clone(), 4403));

            let ahead = [before_greeting, &request, &greeting[helo.len()..]].concat();
            let (answers, code) = pipeline(&server, &route, &ahead);
            let is_harmless = |answer: &String| answer == "HELO:v1" || answer.contains("\"ERROR\"");
            assert!(answers.iter().all(is_harmless) && [1008, 4403].contains(&code), "{answers:?} {code}");
        }
    }
    expect_no_device(&server);
}

#[test]
fn a_stranger_cannot_follow_a_topic_or_a_shared_url_that_it_followed_before() {
    let server = start(&open(""));
    let follow = |route: &Route| {
        let mut channel = Dialect::Channel.enrol(&server, route).into_channel();
        let id = gcm::register(&mut channel, "123", "app");
        assert_eq!(gcm::change(&mut channel, "subscribe", &id, "news"), 200);
        let reply =
            channel.ask("NOTIFY", json!({"messageType": "registerWA", "data": Device::application("all")}));
        (channel, url::Url::parse(reply["url"].as_str().unwrap()).unwrap().path().to_owned())
    };
    let ((mut stranger, _), (mut terminal, path)) = (follow(&Route::bare()), follow(&Route::terminals()));
    server.reload(&closed(""));
    assert_eq!(answer(&mut stranger.device), None);

    gcm::post(&server, "/topics/news", "private", json!({}));
    assert_eq!(gcm::receive_all(&mut terminal, 1), ["private"]);
    Sender::to(&server).send(&path, "private");
    assert_eq!(terminal.take("NOTIFY", 1), ["private"]);
    let credential = Credential { dialect: Dialect::Channel, text: stranger.credentials() };
    credential.expect_refusal(&server, &Route::bare(), "anonymous");
    eventually_eq(|| server.messages("delivered"), 2);
}

#[test]
fn an_outside_service_never_hears_of_a_stranger() {
    let [relay, router] = [Peer::listen(), Peer::listen()];
    let server = start(&closed(&format!(
        "[channel]\nservices = ['CHAT']\nlink_timeout = '1h'\n\
         inbound_relays = ['{}']\noutbound_routers = ['{}']",
        relay.address, router.address
    )));
    let (mut relay, mut router) = (relay.link(), router.link());
    let frames = ["HELO:v1:60", "AUTH:", "OUT:CHAT:1:from a stranger"].map(String::from);
    for route in [Route::bare(), Route::with("wrong")] {
        assert_eq!(pipeline(&server, &route, &frames), (vec!["HELO:v1".into()], 4403));
    }

    let mut terminal = Channel::over(Route::terminals().socket(&server)).helo(3600).renew("");
    terminal.send("OUT:CHAT:1:from a terminal");
    assert_eq!(relay.line()["body"], "from a terminal");
    let first_listed = std::iter::repeat_with(|| router.line()).find(|line| line["devices"] != json!([]));
    assert_eq!(first_listed.unwrap()["devices"], json!([terminal.id]));
    router.deliver(&terminal.id, "d", "welcome");
    assert_eq!(terminal.text(), "INC:CHAT:welcome");
}
