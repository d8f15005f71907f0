//! What became of a message: `GET /fcm/messages` and `GET /api/messages`.

use serde_json::{Value, json};

use super::app::{App, expect_waiting, request_as};
use super::client::{Dialect, Route};
use super::trace::Trace;
use super::{admin, closed, open, start};
use crate::gcm::{self, Ccs};
use crate::harness::{Channel, Device, Sender};

const NEWS: &str = "/topics/news";

#[test]
fn a_topic_s_message_is_counted_as_its_followers_take_it_and_through_a_kill() {
    let mut server = start(&closed(""));
    let [mut prompt, mut slow, absent] =
        ["prompt", "slow", "absent"].map(|name| App::named(&server, name).following("news"));
    let absent = absent.leave();
    let trace = Trace::send(&server, NEWS, "news", json!({}));
    trace.await_counts(&server, json!({"recipients": 3, "waiting": 3}));
    prompt.expect(&["news"]);
    slow.channel.incoming("GCM");
    let _latecomer = App::named(&server, "late").following("news");
    trace.await_counts(&server, json!({"recipients": 3, "acknowledged": 1, "waiting": 2}));
    // An ack is not synced by itself.
    gcm::post(&server, "/devices/late", "synced", json!({}));

    server.restart();
    expect_waiting(&server, &absent, &["news"]);
    for trace in [trace.for_operator(), trace] {
        trace.await_counts(&server, json!({"recipients": 3, "acknowledged": 2, "waiting": 1}));
        assert_eq!(trace.waiting(&server, 100).concat(), [json!({"id": slow.channel.id, "name": "slow"})]);
    }
}

#[test]
fn an_ack_that_is_repeated_counts_once() {
    let server = start(&closed(""));
    let [mut app, _other] = ["T-1", "T-2"].map(|name| App::named(&server, name).following("news"));
    let trace = Trace::send(&server, NEWS, "news", json!({}));
    let ack = json!({"messageType": "ack", "message_id": app.channel.incoming("GCM")["message_id"]});
    (0..3).for_each(|_| app.channel.tell("GCM", ack.clone()));
    expect_waiting(&server, &app.leave(), &[]);
    trace.await_counts(&server, json!({"recipients": 2, "acknowledged": 1, "waiting": 1}));
}

#[test]
fn a_copy_that_outlives_its_time_is_counted_as_expired() {
    let server = start(&closed(""));
    for name in ["T-1", "T-2"] {
        App::named(&server, name).following("news").leave();
    }
    let [topic, direct] =
        [NEWS, "/devices/T-1"].map(|to| Trace::send(&server, to, "brief", json!({"time_to_live": 1})));
    topic.await_counts(&server, json!({"recipients": 2, "expired": 2}));
    direct.await_counts(&server, json!({"recipients": 1, "expired": 1}));
    assert_eq!(topic.waiting(&server, 100).concat(), [""; 0]);
    assert_eq!(topic.recall(&server), topic.counts(&server));
}

#[test]
fn a_copy_that_finds_no_room_or_is_replaced_or_dropped_is_counted_as_skipped() {
    let server = start(&closed("[limits]\ndevice_messages = 2"));
    let [full, mut leaving, deleted, staying] =
        ["full", "leaving", "deleted", "staying"].map(|name| App::named(&server, name).following("news"));
    let deleted_id = deleted.channel.id.clone();
    [full, deleted, staying].into_iter().for_each(|app| _ = app.leave());
    (0..2).for_each(|_| gcm::post(&server, "/devices/full", "fills the mailbox", json!({})));

    let old = Trace::send(&server, NEWS, "old", json!({"collapse_key": "k"}));
    old.await_counts(&server, json!({"recipients": 4, "waiting": 3, "skipped": 1}));
    leaving.channel.incoming("GCM");
    assert_eq!(leaving.change("unregister", ""), 200);
    assert_eq!(admin::call(&server, "DELETE", &format!("/api/devices/{deleted_id}")).status, 204);
    old.await_counts(&server, json!({"recipients": 4, "waiting": 1, "skipped": 3}));

    let new = Trace::send(&server, NEWS, "new", json!({"collapse_key": "k"}));
    old.await_counts(&server, json!({"recipients": 4, "skipped": 4}));
    new.await_counts(&server, json!({"recipients": 2, "waiting": 1, "skipped": 1}));
}

#[test]
fn a_message_with_no_time_to_live_waits_for_nobody() {
    let server = start(&closed(""));
    let mut present = App::named(&server, "present").following("news");
    App::named(&server, "absent").following("news").leave();
    let trace = Trace::send(&server, NEWS, "live", json!({"time_to_live": 0}));
    present.expect(&["live"]);
    trace.await_counts(&server, json!({"recipients": 2, "expired": 2}));
}

#[test]
fn a_status_is_the_same_after_a_change_in_the_number_of_threads() {
    let with_threads = |count| format!("threads = {count}\n{}", closed(""));
    let mut server = start(&with_threads(1));
    let mut traces = Vec::new();
    for name in ["a", "b", "c", "d", "e", "f"] {
        App::named(&server, name).following(name).leave();
        traces.extend(
            ["devices", "topics"].map(|to| Trace::send(&server, &format!("/{to}/{name}"), "", json!({}))),
        );
    }
    for trace in &traces {
        trace.recall(&server);
        trace.await_counts(&server, json!({"recipients": 1, "recalled": 1}));
    }
    server.configure(&with_threads(3));
    server.restart();
    traces.iter().for_each(|trace| trace.await_counts(&server, json!({"recipients": 1, "recalled": 1})));
}

#[test]
fn the_devices_that_it_waits_for_are_listed_in_pages() {
    let server = start(&open(""));
    let mut apps = Vec::from_iter((0..9).map(|number| App::named(&server, &format!("T-{number}"))));
    apps.extend([Route::kiosks(), Route::bare()].map(|route| App::new(&server, &route)));
    let mut apps = Vec::from_iter(apps.into_iter().map(|app| app.following("news")));
    let trace = Trace::send(&server, NEWS, "news", json!({}));
    apps[..3].iter_mut().for_each(|app| app.expect(&["news"]));
    // Another message that waits for them must not put them on this one's list.
    gcm::post(&server, NEWS, "later", json!({}));
    trace.await_counts(&server, json!({"recipients": 11, "acknowledged": 3, "waiting": 8}));

    let device = |number: usize| json!({"id": apps[number].channel.id, "name": (number < 9).then(|| format!("T-{number}"))});
    for limit in [1, 3, 100] {
        let pages = trace.waiting(&server, limit);
        assert!(pages.iter().all(|page| page.len() <= limit));
        assert_eq!(admin::sorted(pages.concat()), admin::sorted((3..11).map(device)));
    }
    assert_eq!(trace.request(&server, "GET", "list=waiting").json()["waiting"], 8);
    for query in ["list=everyone", "list=waiting&limit=many", "list=waiting&after=%00junk"] {
        assert_eq!(trace.request(&server, "GET", query).status, 400, "{query}");
    }
}

#[test]
fn a_direct_message_has_a_status_only_if_it_asks_for_a_receipt() {
    let mut server = start(&closed(""));
    let app = App::named(&server, "T-1");
    let (device, registration_id, credentials) =
        (app.channel.id.clone(), app.registration_id.clone(), app.leave());
    let traces = [&registration_id, "/devices/T-1"].map(|to| Trace::send(&server, to, "traced", json!({})));
    let plain = gcm::post_as(&server, "123", json!({"to": registration_id, "data": {"n": "plain"}})).json();
    let plain = Trace::of(plain["results"][0]["message_id"].as_str().unwrap());
    server.restart();
    for trace in &traces {
        trace.await_counts(&server, json!({"recipients": 1, "waiting": 1}));
        assert_eq!(trace.waiting(&server, 100).concat(), [json!({"id": device, "name": "T-1"})]);
    }
    assert_eq!(["GET", "DELETE"].map(|method| plain.request(&server, method, "").status), [404; 2]);

    expect_waiting(&server, &credentials, &["traced", "traced", "plain"]);
    for trace in &traces {
        trace.for_operator().await_counts(&server, json!({"recipients": 1, "acknowledged": 1}));
        assert_eq!(trace.waiting(&server, 100).concat(), [""; 0]);
    }
}

#[test]
fn each_id_of_a_multicast_has_a_status_of_its_own() {
    let server = start(&closed(""));
    let [mut prompt, slow] = ["T-1", "T-2"].map(|name| App::named(&server, name));
    let message = json!({
        "registration_ids": [prompt.registration_id, slow.registration_id],
        "data": {"n": "hi"},
        "delivery_receipt_requested": true,
    });
    let answer = gcm::post_as(&server, "123", message).json();
    prompt.expect(&["hi"]);
    let [first, second] =
        [0, 1].map(|index| Trace::of(answer["results"][index]["message_id"].as_str().unwrap()));
    first.await_counts(&server, json!({"recipients": 1, "acknowledged": 1}));
    second.await_counts(&server, json!({"recipients": 1, "waiting": 1}));
}

#[test]
fn over_xmpp_the_id_is_the_sender_s_own() {
    let server = start(&closed(""));
    let mut app = App::named(&server, "T-1").following("news");
    App::named(&server, "T-2").following("news").leave();
    let mut ccs = Ccs::new(&server, "123");
    let longest = "x".repeat(1024);
    for (to, id, recipients) in
        [(NEWS, "m 1/é?&%2F", 2), (NEWS, &longest, 2), (NEWS, "7", 2), ("/devices/T-2", "0:m", 1)]
    {
        let message = json!({"to": to, "message_id": id, "data": {"n": "hi"}, "delivery_receipt_requested": to != NEWS});
        assert_eq!(ccs.tell(message).message()["message_type"], "ack");
        app.expect(&vec!["hi"; recipients - 1]);
        let expected = json!({"recipients": recipients, "acknowledged": recipients - 1, "waiting": 1});
        Trace::of(id).await_counts(&server, expected.clone());
        Trace::of(id).for_operator().await_counts(&server, expected);
    }

    // Another sender's message with the same id is another message.
    let ack = Ccs::new(&server, "456").tell(json!({"to": NEWS, "message_id": "7"})).message();
    assert_eq!(ack["message_type"], "ack");
    assert_eq!(request_as(&server, "456", "DELETE", "/fcm/messages/7").json()["recipients"], 0);
    Trace::of("7").await_counts(&server, json!({"recipients": 2, "acknowledged": 1, "waiting": 1}));
}

#[test]
fn only_its_own_sender_learns_of_a_message_or_recalls_it() {
    let server = start(&closed(""));
    let credentials = App::named(&server, "T-1").following("news").leave();
    let topic = Trace::send(&server, NEWS, "topic", json!({}));
    topic.await_counts(&server, json!({"recipients": 1, "waiting": 1}));
    for trace in [topic, Trace::send(&server, "/devices/T-1", "direct", json!({}))] {
        for method in ["GET", "DELETE"] {
            let (path, admin_path) =
                (format!("/fcm/messages/{}", trace.id), format!("/api/messages/{}", trace.id));
            let statuses = [
                server.http().request(method, &path, "", "").status,
                request_as(&server, "wrong", method, &path).status,
                request_as(&server, "456", method, &path).status,
                request_as(&server, "456", method, &format!("{path}?sender=123&list=waiting")).status,
                admin::call(&server, method, &format!("{admin_path}?sender=456")).status,
                admin::call(&server, method, &admin_path).status,
            ];
            assert_eq!(statuses, [401, 401, 404, 404, 404, 404], "{method} {path}");
        }
        assert_eq!(trace.request(&server, "POST", "").status, 405);
    }
    let dry_run = crate::gcm::post_as(&server, "123", json!({"to": NEWS, "dry_run": true})).json();
    let dry_run = Trace::of(&dry_run["message_id"].to_string());
    for unknown in [dry_run, Trace::of("1"), Trace::of("0:junk"), Trace::of("\0")] {
        assert_eq!(["GET", "DELETE"].map(|method| unknown.request(&server, method, "").status), [404; 2]);
    }
    expect_waiting(&server, &credentials, &["topic", "direct"]);
}

#[test]
fn a_notification_to_a_shared_url_is_traced_through_the_admin_port() {
    let mut server = start(&open(""));
    let mut named = Dialect::Notify.enrol(&server, &Route::named(&server, "T-1"));
    let path = named.device().subscribe("shared");
    let named = named.leave();
    assert_eq!(Sender::to(&server).post(&path, "to one", json!({})).header("message-id"), None);
    let (token, _) = Device::absent(&server, "shared");
    let trace = Trace::notify(&server, &path, "to both");
    trace.await_counts(&server, json!({"recipients": 2, "waiting": 2}));

    server.restart();
    assert_eq!(Device::returning(&server, &token).take(1), ["to both"]);
    trace.await_counts(&server, json!({"recipients": 2, "acknowledged": 1, "waiting": 1}));
    assert_eq!(trace.waiting(&server, 100).concat(), [json!({"id": named.id(&server), "name": "T-1"})]);
    assert_eq!(Trace::of(&trace.id).request(&server, "GET", "").status, 404);
}

#[test]
fn a_status_needs_no_fleet() {
    let server = start(&gcm::settings(""));
    let app = App::new(&server, &Route::bare()).following("news");
    let trace = Trace::send(&server, NEWS, "news", json!({}));
    trace.await_counts(&server, json!({"recipients": 1, "waiting": 1}));
    assert_eq!(trace.waiting(&server, 100).concat(), [json!({"id": app.channel.id, "name": Value::Null})]);
    gcm::receive(&mut Channel::returning(&server, &app.leave()));
    trace.await_counts(&server, json!({"recipients": 1, "acknowledged": 1}));
}
