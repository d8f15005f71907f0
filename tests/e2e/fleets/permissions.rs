//! What a device may use once it is in: `services`, `senders` and `own_topics`.

use serde_json::{Value, json};

use super::app::{App, expect_waiting, set_topic};
use super::client::{Dialect, Route, absent};
use super::trace::Trace;
use super::{admin, closed, open, start, tables};
use crate::gcm;
use crate::harness::{Channel, Sender, eventually_eq};

const OUTSIDE: &str = "channel.services = ['CHAT', 'GAME']\n";

/// The services that do not NACK a channel's frame.
fn usable(channel: &mut Channel) -> Vec<&'static str> {
    let register = json!({"messageType": "register", "sender": "123", "category": "app"});
    let frames = [
        ("NOTIFY", json!({"messageType": "registerUA"})),
        ("WEBPUSH", json!({"messageType": "hello"})),
        ("GCM", register),
        ("CHAT", Value::Null),
        ("GAME", Value::Null),
    ];
    let mut services = Vec::new();
    for (service, body) in frames {
        channel.send(&format!("OUT:{service}:m1:{body}"));
        // An outside service's frame has no answer if it is taken.
        let reply = if body.is_null() { channel.call("PING") } else { channel.text() };
        if reply != format!("OUT:{service}:m1:NACK") {
            assert!(reply == "PONG" || reply.starts_with(&format!("INC:{service}:")), "{reply}");
            services.push(service);
        } else if body.is_null() {
            assert_eq!(channel.text(), "PONG");
        }
    }
    services
}

fn try_register(channel: &mut Channel, sender: &str) -> Value {
    channel.ask("GCM", json!({"messageType": "register", "sender": sender, "category": "app"}))["status"]
        .take()
}

#[test]
fn a_channel_gets_a_nack_for_a_service_that_its_fleet_does_not_list() {
    let settings = tables("services = ['WEBPUSH', 'GAME']", "services = ['GCM', 'CHAT']");
    let server = start(&format!("{OUTSIDE}{settings}"));
    let services = |route| usable(&mut Dialect::Channel.enrol(&server, &route).into_channel());
    assert_eq!(services(Route::bare()), ["WEBPUSH", "GAME"]);
    assert_eq!(services(Route::terminals()), ["GCM", "CHAT"]);
    assert_eq!(services(Route::kiosks()), ["NOTIFY", "WEBPUSH", "GCM", "CHAT", "GAME"]);
}

#[test]
fn a_dialect_that_is_not_listed_is_refused_and_enrols_nobody() {
    let server = start(&tables("services = ['NOTIFY']", "services = ['GCM']"));
    let code = Route::named(&server, "T-1");
    Dialect::WebPush.expect_refusal(&server, &Route::bare(), "service_refused");
    for dialect in [Dialect::Notify, Dialect::WebPush] {
        for route in [&Route::terminals(), &code] {
            dialect.expect_refusal(&server, route, "service_refused");
        }
    }
    assert_eq!(admin::listed(&server, "", "id"), [""; 0]);
    Dialect::Notify.enrol(&server, &Route::bare());
    Dialect::WebPush.enrol(&server, &Route::kiosks());
    Dialect::Channel.enrol(&server, &code);
}

#[test]
fn a_reload_that_takes_a_service_away_closes_the_sockets_of_its_dialect() {
    let server = start(&open(""));
    let enrol =
        |route: Route| [Dialect::Notify, Dialect::WebPush].map(|dialect| dialect.enrol(&server, &route));
    let [mut anonymous_notify, mut anonymous_browser] = enrol(Route::bare());
    let [terminal_notify, mut terminal_browser] = enrol(Route::terminals());
    anonymous_browser.subscribe();
    server.reload(&tables("services = ['NOTIFY']", "services = ['WEBPUSH']"));
    let evicted = [anonymous_browser.expect_eviction(), terminal_notify.expect_eviction()];
    for credential in &evicted {
        credential.expect_refusal(&server, &Route::bare(), "service_refused");
    }
    anonymous_notify.expect_nothing();
    terminal_browser.expect_nothing();
    server.reload(&open(""));
    for credential in &evicted {
        credential.sign_in(&server, &Route::bare());
    }
}

#[test]
fn a_channel_gets_no_mail_of_a_service_that_it_has_lost() {
    let server = start(&closed(""));
    let mut app = App::new(&server, &Route::terminals());
    let [notify, _] = app.channel.subscribe();
    let (registration_id, credentials) = (app.registration_id.clone(), app.leave());
    gcm::post(&server, &registration_id, "held", json!({}));

    server.reload(&closed("services = ['NOTIFY']"));
    let mut channel = Channel::returning(&server, &credentials);
    channel.greet("NOTIFY");
    Sender::to(&server).send(&notify, "allowed");
    assert_eq!(channel.take("NOTIFY", 1), ["allowed"]);
    channel.expect_nothing();
    channel.leave();
    server.reload(&closed(""));
    expect_waiting(&server, &credentials, &["held"]);
}

#[test]
fn a_connected_channel_loses_an_outside_service_at_once_and_is_told_to_reconnect_for_a_built_in_one() {
    let server = start(&format!("{OUTSIDE}{}", closed("")));
    let mut channel = Dialect::Channel.enrol(&server, &Route::terminals()).into_channel();
    server.reload(&format!("{OUTSIDE}{}", closed("services = ['NOTIFY', 'WEBPUSH', 'GCM', 'GAME']")));
    eventually_eq(|| usable(&mut channel), ["NOTIFY", "WEBPUSH", "GCM", "GAME"]);

    server.reload(&format!("{OUTSIDE}{}", closed("services = ['NOTIFY']")));
    assert_eq!(channel.expect_close().0, 1012);
    assert_eq!(usable(&mut Channel::returning(&server, &channel.credentials())), ["NOTIFY"]);
}

#[test]
fn only_a_fleet_s_devices_register_with_its_sender() {
    let server = start(&open("senders = ['123']"));
    let statuses = |route| {
        let mut channel = Dialect::Channel.enrol(&server, &route).into_channel();
        ["123", "456"].map(|sender| try_register(&mut channel, sender))
    };
    assert_eq!(statuses(Route::terminals()), [200, 200]);
    assert_eq!([statuses(Route::kiosks()), statuses(Route::bare())], [[403, 200]; 2]);

    server.reload(&open("senders = [123]").replace("'kiosks'\n", "'kiosks'\nsenders = ['123', '456']\n"));
    assert_eq!(statuses(Route::terminals()), [200, 403]);
    assert_eq!([statuses(Route::kiosks()), statuses(Route::bare())], [[200; 2], [403; 2]]);
}

#[test]
fn a_device_that_followed_a_sender_before_it_was_reserved_is_left_out() {
    let server = start(&open(""));
    let [mut terminal, mut kiosk, mut anonymous] = [Route::terminals(), Route::kiosks(), Route::bare()]
        .map(|route| App::new(&server, &route).following("news"));
    server.reload(&open("senders = ['123']"));
    let private = Trace::send(&server, "/topics/news", "private", json!({}));
    Trace::send(&server, "/topics/news", "live", json!({"time_to_live": 0}));
    let mut texts = gcm::receive_all(&mut terminal.channel, 2);
    texts.sort();
    assert_eq!(texts, ["live", "private"]);
    private.await_counts(&server, json!({"recipients": 3, "acknowledged": 1, "skipped": 2}));
    for outsider in [&mut kiosk, &mut anonymous] {
        outsider.expect(&[]);
        assert_eq!(outsider.change("subscribe", "other"), 403);
        let upstream = json!({"messageType": "upstream", "registration_id": outsider.registration_id, "message_id": "u"});
        assert_eq!(outsider.channel.call(&format!("OUT:GCM:u:{upstream}")), "OUT:GCM:u:NACK");
    }
}

#[test]
fn without_own_topics_only_the_sender_puts_a_device_in_a_topic_or_takes_it_out() {
    let server = start(&closed("own_topics = false"));
    let (mut terminal, mut kiosk) =
        (App::named(&server, "T-1"), App::new(&server, &Route::kiosks()).following("news"));
    assert_eq!(terminal.change("subscribe", "news"), 403);
    gcm::post(&server, "/topics/news", "unheard", json!({}));
    kiosk.expect(&["unheard"]);

    assert_eq!(set_topic(&server, "PUT", "news", "T-1").status, 200);
    assert_eq!(terminal.change("unsubscribe", "news"), 403);
    gcm::post(&server, "/topics/news", "heard", json!({}));
    terminal.expect(&["heard"]);

    server.reload(&closed(""));
    assert_eq!([terminal.change("unsubscribe", "news"), terminal.change("subscribe", "other")], [200; 2]);
}

#[test]
fn a_device_whose_fleet_is_taken_out_of_the_settings_is_shut_out_until_it_is_back() {
    let server = start(&closed(""));
    let code = Route::named(&server, "T-2");
    let (credential, address) = absent(&server, Dialect::Channel, &Route::named(&server, "T-1"));
    let (mut client, mut kiosk) =
        (credential.sign_in(&server, &Route::bare()), Dialect::Channel.enrol(&server, &Route::kiosks()));
    // Another fleet takes its place in the file.
    server.reload(&closed("").replace("terminals", "meters"));
    assert_eq!(client.device().expect_close(), 1012);
    assert!(credential.try_sign_in(&server, &Route::bare()).is_none());
    assert_eq!(Dialect::Channel.obtain(&server, &code), None);
    assert_eq!(admin::census(&server, "meters"), [0; 5]);
    kiosk.expect_nothing();

    server.reload(&closed(""));
    credential.sign_in(&server, &Route::bare()).expect_mail(&server, &address);
    assert_eq!(credential.report(&server)["fleet"], "terminals");
    Dialect::Channel.enrol(&server, &code);
}
