//! Taking a message back: `DELETE /fcm/messages` and `DELETE /api/messages`.

use serde_json::json;

use super::app::{App, expect_waiting};
use super::client::Route;
use super::trace::Trace;
use super::{admin, closed, open, start};
use crate::gcm::{self, Ccs};
use crate::harness::{Channel, Device, Sender, eventually, eventually_eq, length, numbered};
use crate::sleep::{self, Radio};

const NEWS: &str = "/topics/news";

#[test]
fn a_topic_s_message_is_taken_from_each_mailbox_where_it_waits_and_stays_so_through_a_kill() {
    let mut server = start(&closed(""));
    let [mut prompt, mut slow, absent] =
        ["prompt", "slow", "absent"].map(|name| App::named(&server, name).following("news"));
    let absent = absent.leave();
    let [_, mistake, _] =
        ["before", "mistake", "after"].map(|text| Trace::send(&server, NEWS, text, json!({})));
    prompt.expect(&["before", "mistake", "after"]);
    (0..3).for_each(|_| _ = slow.channel.incoming("GCM"));
    mistake.await_counts(&server, json!({"recipients": 3, "acknowledged": 1, "waiting": 2}));

    assert_eq!(mistake.recall(&server)["recipients"], 3);
    server.restart();
    for credentials in [absent, slow.channel.credentials()] {
        expect_waiting(&server, &credentials, &["before", "after"]);
    }
    mistake.await_counts(&server, json!({"recipients": 3, "acknowledged": 1, "recalled": 2}));
    assert_eq!(mistake.waiting(&server, 100).concat(), [""; 0]);
    assert_eq!(mistake.recall(&server), mistake.counts(&server));
}

#[test]
fn a_direct_message_is_recalled_by_its_sender_or_by_the_operator_and_has_no_receipt() {
    let server = start(&closed(""));
    let app = App::named(&server, "T-1");
    let (registration_id, credentials) = (app.registration_id.clone(), app.leave());
    let mut ccs = Ccs::new(&server, "123");
    let message = json!({"to": registration_id, "message_id": "m", "delivery_receipt_requested": true});
    assert_eq!(ccs.tell(message).message()["message_type"], "ack");
    gcm::post(&server, &registration_id, "kept", json!({}));
    let traces = [
        Trace::of("m"),
        Trace::send(&server, &registration_id, "mistake", json!({})),
        Trace::send(&server, "/devices/T-1", "mistake", json!({})).for_operator(),
    ];
    traces.iter().for_each(|trace| _ = trace.recall(&server));
    expect_waiting(&server, &credentials, &["kept"]);
    for trace in traces {
        trace.await_counts(&server, json!({"recipients": 1, "recalled": 1}));
    }
    ccs.expect_nothing();
}

#[test]
fn a_message_is_recalled_from_each_app_of_a_device() {
    let server = start(&closed(""));
    let mut app = App::named(&server, "T-1").following("news");
    let second = gcm::register(&mut app.channel, "123", "second");
    assert_eq!(gcm::change(&mut app.channel, "subscribe", &second, "news"), 200);
    let credentials = app.leave();
    for to in [NEWS, "/devices/T-1"] {
        let trace = Trace::send(&server, to, "mistake", json!({}));
        eventually_eq(|| admin::look_up(&server, "T-1")["waiting"].take(), 2);
        trace.recall(&server);
        eventually_eq(|| admin::look_up(&server, "T-1")["waiting"].take(), 0);
        trace.await_counts(&server, json!({"recipients": 2, "recalled": 2}));
    }
    expect_waiting(&server, &credentials, &[]);
}

#[test]
fn an_ack_that_comes_after_a_recall_changes_no_count() {
    let server = start(&closed(""));
    let mut app = App::named(&server, "T-1").following("news");
    let trace = Trace::send(&server, NEWS, "mistake", json!({}));
    let message = app.channel.incoming("GCM");
    trace.recall(&server);
    trace.await_counts(&server, json!({"recipients": 1, "recalled": 1}));
    app.channel.tell("GCM", json!({"messageType": "ack", "message_id": message["message_id"]}));
    expect_waiting(&server, &app.leave(), &[]);
    trace.await_counts(&server, json!({"recipients": 1, "recalled": 1}));
}

#[test]
fn a_message_that_is_held_for_an_idle_device_is_recalled() {
    let server = start(&closed(""));
    let mut app = App::named(&server, "T-1").following("news");
    app.channel.tell("GCM", json!({"messageType": "idle", "idle": true}));
    eventually("it is idle", || admin::look_up(&server, "T-1")["idle"] == true);
    let [mistake, _] =
        ["mistake", "kept"].map(|text| Trace::send(&server, NEWS, text, json!({"delay_while_idle": true})));
    mistake.recall(&server);
    app.channel.tell("GCM", json!({"messageType": "idle", "idle": false}));
    app.expect(&["kept"]);
}

#[test]
fn a_sleeper_is_woken_no_more_for_a_message_that_was_recalled() {
    let (server, radio) =
        (start(&closed(&sleep::settings(&["'200ms'"; 20].join(",")))), Radio::on("127.0.0.1"));
    let mut app = App::named(&server, "T-1").following("news");
    app.offer_to_sleep(&radio);
    let credentials = app.fall_asleep();
    let trace = Trace::send(&server, NEWS, "mistake", json!({}));
    radio.expect_datagram();
    trace.recall(&server);
    trace.await_counts(&server, json!({"recipients": 1, "recalled": 1}));
    eventually_eq(|| server.metric("devices_waking"), 0);
    assert!(server.metric("wakeups_total") < 21);
    assert_eq!(admin::look_up(&server, "T-1")["presence"], "asleep");
    expect_waiting(&server, &credentials, &[]);
}

#[test]
fn a_message_that_is_still_going_out_reaches_nobody_after_its_recall() {
    let server = start(&closed(""));
    let followers = std::thread::scope(|scope| {
        let follow = || App::new(&server, &Route::terminals()).following("news").leave();
        let threads =
            [(); 8].map(|()| scope.spawn(move || Vec::from_iter((0..length(10, 200)).map(|_| follow()))));
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    // The last of these is behind the others' fan-outs when it is recalled.
    let (mut ccs, ids) = (Ccs::new(&server, "123"), numbered(0..20));
    let stanza = |id| Ccs::stanza(&json!({"to": NEWS, "message_id": id, "data": {"n": id}}).to_string());
    ccs.send(&String::from_iter(ids.iter().map(stanza)));
    ids.iter().for_each(|_| assert_eq!(ccs.message()["message_type"], "ack"));
    let recalled = Vec::from_iter(ids[1..].iter().rev().map(|id| Trace::of(id)));
    recalled.iter().for_each(|trace| _ = trace.recall(&server));

    gcm::post(&server, NEWS, "after", json!({}));
    for credentials in &followers {
        assert_eq!(gcm::receive_all(&mut Channel::returning(&server, credentials), 2), ["0", "after"]);
    }
    for trace in recalled {
        trace.await_counts(&server, json!({"recipients": followers.len(), "recalled": followers.len()}));
    }
    Trace::of("0")
        .await_counts(&server, json!({"recipients": followers.len(), "acknowledged": followers.len()}));
    eventually_eq(|| admin::fleet(&server, "terminals")["stored_bytes"].take(), 0);
}

#[test]
fn a_notification_to_a_shared_url_is_recalled_through_the_admin_port() {
    let server = start(&open(""));
    let [(first, path), (second, _)] = [(); 2].map(|()| Device::absent(&server, "shared"));
    let mistake = Trace::notify(&server, &path, "mistake");
    Sender::to(&server).send(&path, "kept");
    assert_eq!(Device::returning(&server, &first).take(2), ["mistake", "kept"]);
    mistake.await_counts(&server, json!({"recipients": 2, "acknowledged": 1, "waiting": 1}));
    mistake.recall(&server);
    assert_eq!(Device::returning(&server, &second).take(1), ["kept"]);
    mistake.await_counts(&server, json!({"recipients": 2, "acknowledged": 1, "recalled": 1}));
}
