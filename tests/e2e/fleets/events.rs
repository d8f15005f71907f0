//! Names and broadcasts' ids in monitors' events.

use serde_json::{Value, json};

use super::app::App;
use super::client::{DIALECTS, Dialect, Route};
use super::trace::Trace;
use super::{AWKWARD_NAME, admin, closed, open, start};
use crate::gcm;
use crate::harness::{Mode, Server};
use crate::monitor::{self, Consumer};

fn following(settings: &str, topics: &str, fields: &str) -> (Server, Consumer) {
    let mut server = start(&(monitor::settings(Mode::ANY, "") + settings));
    let monitor = server.monitor(topics, fields);
    let consumer = Consumer::of(&mut server, monitor);
    (server, consumer)
}

/// These members of what the next event has under its resource.
#[track_caller]
fn next<const N: usize>(consumer: &mut Consumer, resource: &str, members: [&str; N]) -> [Value; N] {
    let event = consumer.event();
    assert!(event[resource].is_object(), "{event}");
    members.map(|member| event[resource][member].clone())
}

#[test]
fn each_event_of_a_named_device_has_its_name() {
    let (server, mut consumer) = following(&closed(""), "DeviceCore,Subscription,Message", "");
    for dialect in DIALECTS {
        let name = format!("{dialect:?} {AWKWARD_NAME}");
        let mut expect = |resource, state: &str| {
            assert_eq!(next(&mut consumer, resource, ["state", "name"]), [state, &name]);
        };
        let mut client = dialect.enrol(&server, &Route::named(&server, &name));
        expect("DeviceCore", "connected");
        let address = client.subscribe();
        expect("Subscription", "made");
        client.expect_mail(&server, &address);
        expect("Message", "accepted");
        expect("Message", "acknowledged");
        let credential = client.leave();
        expect("DeviceCore", "away");
        let client = credential.sign_in(&server, &Route::bare());
        expect("DeviceCore", "connected");
        admin::ban(&server, &credential.id(&server));
        client.expect_eviction();
        expect("DeviceCore", "away");
    }
}

#[test]
fn what_a_device_sends_has_its_name_if_it_has_one() {
    let (server, mut consumer) = following(&open(""), "DataPoint", "");
    for (route, name) in [
        (Route::named(&server, "T-1"), Some(json!("T-1"))),
        (Route::terminals(), None),
        (Route::bare(), None),
    ] {
        let mut app = App::new(&server, &route);
        app.channel.send("OUT:CHAT:1:hello");
        assert_eq!(consumer.event()["DataPoint"].get("name"), name.as_ref());
        let upstream =
            json!({"messageType": "upstream", "registration_id": app.registration_id, "message_id": "u"});
        app.channel.tell("GCM", upstream);
        assert_eq!(consumer.event()["DataPoint"].get("name"), name.as_ref());
    }
}

#[test]
fn a_name_cannot_break_out_of_its_xml_element() {
    let (server, mut consumer) = following(&closed(""), "DeviceCore", "monFormatType=xml");
    let mut clients = Vec::new();
    for (name, expected) in [
        (AWKWARD_NAME, AWKWARD_NAME),
        ("</name><state>away</state><name>", "</name><state>away</state><name>"),
        ("a\u{ffff}b", "a\u{fffd}b"),
    ] {
        clients.push(Dialect::Channel.enrol(&server, &Route::named(&server, name)));
        let document = String::from_utf8(consumer.block().document).unwrap();
        let (_, rest) = document.split_once("<name>").expect(&document);
        let (text, _) = rest.split_once("</name>").unwrap();
        assert!(!text.contains('<') && !text.contains("]]>"), "{document}");
        assert_eq!(quick_xml::escape::unescape(text).unwrap(), expected);
    }
}

#[test]
fn a_refused_device_causes_no_event() {
    let (server, mut consumer) = following(&open(""), "DeviceCore,Subscription", "");
    let banned = Dialect::Channel.enrol(&server, &Route::terminals());
    admin::ban(&server, &banned.credential.id(&server));
    let banned = banned.expect_eviction();
    assert_eq!([(); 2].map(|()| next(&mut consumer, "DeviceCore", ["state"])), [["connected"], ["away"]]);

    banned.expect_refusal(&server, &Route::bare(), "banned");
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &Route::with("wrong"), "wrong_key");
    }
    let _terminal = Dialect::Channel.enrol(&server, &Route::named(&server, "T-1"));
    assert_eq!(next(&mut consumer, "DeviceCore", ["state", "name"]), ["connected", "T-1"]);
}

#[test]
fn the_events_of_a_fan_out_have_the_id_that_its_sender_was_given() {
    let (server, mut consumer) = following(&closed(""), "Message", "");
    let mut expect = |state: &str, broadcast: &Trace| {
        let [found_state, id] = next(&mut consumer, "Message", ["state", "broadcast"]);
        let id = id.as_str().map_or_else(|| id.to_string(), String::from);
        assert_eq!((found_state, id), (json!(state), broadcast.id.clone()));
    };
    let mut present = App::named(&server, "T-1").following("news");
    App::named(&server, "T-2").following("news").leave();
    let topic = Trace::send(&server, "/topics/news", "news", json!({}));
    (0..2).for_each(|_| expect("accepted", &topic));
    present.expect(&["news"]);
    expect("acknowledged", &topic);
    topic.recall(&server);
    expect("withdrawn", &topic);

    let [path, _] =
        [(); 2].map(|()| Dialect::Notify.enrol(&server, &Route::kiosks()).device().subscribe("all"));
    let shared = Trace::notify(&server, &path, "news");
    (0..2).for_each(|_| expect("accepted", &shared));

    gcm::post(&server, "/devices/T-2", "direct", json!({}));
    assert_eq!(next(&mut consumer, "Message", ["name", "broadcast"]), [json!("T-2"), Value::Null]);
}
