//! `max_devices`, `max_stored` and `max_rate`. They are set for `terminals`, and `kiosks` must not notice.

use serde_json::{Value, json};

use super::app::App;
use super::client::{Address, DIALECTS, Dialect, Route, absent};
use super::trace::Trace;
use super::{admin, closed, open, start};
use crate::gcm::{self, Ccs};
use crate::harness::{Response, Sender, Server, eventually, eventually_eq, numbered};

fn refusals(server: &Server, fleet: &str, quota: &str) -> u64 {
    server.metric(&format!("fleet_refusals_total{{fleet=\"{fleet}\",quota=\"{quota}\"}}"))
}

pub fn stored_bytes(server: &Server) -> u64 {
    admin::fleet(server, "terminals")["stored_bytes"].as_u64().unwrap()
}

/// Expects the answer that has a sender of this dialect try again later.
#[track_caller]
fn expect_later(dialect: Dialect, response: &Response) {
    if dialect == Dialect::Channel {
        assert_eq!(response.json()["results"], json!([{"error": "DeviceMessageRateExceeded"}]));
    } else {
        assert_eq!(response.status, 429, "{}", response.text());
        assert!(response.header("retry-after").unwrap().parse::<u32>().unwrap() >= 1);
    }
}

/// Sends until the quota refuses a message, and returns how many were accepted.
#[track_caller]
pub fn exhaust(server: &Server, address: &Address, text: &str) -> usize {
    let mut accepted = 0;
    eventually("a message is refused", || match address.try_send(server, text) {
        Ok(()) => {
            accepted += 1;
            false
        }
        Err(response) => {
            expect_later(address.dialect, &response);
            true
        }
    });
    accepted
}

/// The error in the answer to a message over HTTP, or null.
fn http_error(server: &Server, to: &str) -> Value {
    let mut answer = gcm::post_as(server, "123", json!({"to": to, "data": {"n": "x"}})).json();
    if to.starts_with("/topics/") { answer["error"].take() } else { answer["results"][0]["error"].take() }
}

/// The same over XMPP.
fn xmpp_error(ccs: &mut Ccs, to: &str) -> Value {
    let message = json!({"to": to, "message_id": fastrand::u64(..).to_string(), "data": {"n": "x"}});
    ccs.tell(message).message()["error"].take()
}

/// Expects each of GCM's other ways to a terminal to be refused, and a topic of kiosks alone not to be.
#[track_caller]
fn expect_gcm_refusals(server: &Server) {
    let terminal = App::named(server, "T-1").following("all");
    let registration_id = terminal.registration_id.clone();
    terminal.leave();
    App::new(server, &Route::kiosks()).following("all").following("kiosks").leave();
    let mut ccs = Ccs::new(server, "123");
    eventually_eq(|| http_error(server, "/devices/T-1"), "DeviceMessageRateExceeded");
    eventually_eq(|| http_error(server, "/topics/all"), "TopicsMessageRateExceeded");
    for to in [&registration_id, "/devices/T-1"] {
        eventually_eq(|| xmpp_error(&mut ccs, to), "DEVICE_MESSAGE_RATE_EXCEEDED");
    }
    eventually_eq(|| xmpp_error(&mut ccs, "/topics/all"), "TOPICS_MESSAGE_RATE_EXCEEDED");
    for _ in 0..5 {
        assert_eq!(
            [http_error(server, "/topics/kiosks"), xmpp_error(&mut ccs, "/topics/kiosks")],
            [Value::Null, Value::Null]
        );
    }
}

/// Expects a URL that a terminal and a kiosk share to be refused.
#[track_caller]
fn expect_shared_url_refusal(server: &Server) {
    let [path, _] = [Route::terminals(), Route::kiosks()]
        .map(|route| Dialect::Notify.enrol(server, &route).device().subscribe("shared"));
    exhaust(server, &Address { dialect: Dialect::Notify, text: path }, "x");
}

#[track_caller]
fn expect_others_to_be_served(server: &Server) {
    for dialect in DIALECTS {
        for route in [Route::kiosks(), Route::bare()] {
            let (_, address) = absent(server, dialect, &route);
            (0..4).for_each(|_| address.send(server, &"x".repeat(1000)));
        }
    }
    assert_eq!(["rate", "stored_bytes"].map(|quota| refusals(server, "kiosks", quota)), [0; 2]);
}

#[test]
fn a_full_fleet_takes_no_new_device_until_one_has_gone() {
    let server = start(&open("max_devices = 2"));
    let members =
        [Dialect::Channel, Dialect::WebPush].map(|dialect| absent(&server, dialect, &Route::terminals()).0);
    let code = Route::named(&server, "T-1");
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &Route::terminals(), "fleet_full");
        dialect.expect_refusal(&server, &code, "fleet_full");
        absent(&server, dialect, &Route::bare()).0.expect_refusal(&server, &Route::terminals(), "fleet_full");
        dialect.enrol(&server, &Route::kiosks());
    }
    eventually_eq(|| refusals(&server, "terminals", "devices"), 9);
    for member in &members {
        member.sign_in(&server, &Route::terminals());
    }

    assert_eq!(
        admin::call(&server, "DELETE", &format!("/api/devices/{}", members[0].id(&server))).status,
        204
    );
    eventually("there is room", || Dialect::Channel.try_enrol(&server, &code).is_some());
    Dialect::Channel.expect_refusal(&server, &Route::terminals(), "fleet_full");
    server.reload(&open("max_devices = 3"));
    Dialect::Channel.enrol(&server, &Route::terminals());
}

#[test]
fn a_full_fleet_still_replaces_a_device_and_repeats_a_lost_answer() {
    let server = start(&closed("max_devices = 1"));
    for _ in 0..2 {
        let code = Route::named(&server, "T-1");
        assert_eq!(
            Dialect::Channel.enrol(&server, &code).leave(),
            Dialect::Channel.enrol(&server, &code).leave()
        );
    }
    eventually_eq(|| admin::census(&server, "terminals")[0], 1);
}

#[test]
fn devices_that_come_at_once_fill_a_fleet_for_good() {
    let mut server = start(&closed("max_devices = 5"));
    let admitted = std::thread::scope(|scope| {
        let threads =
            [(); 20].map(|()| scope.spawn(|| Dialect::Channel.obtain(&server, &Route::terminals())));
        threads.into_iter().filter_map(|thread| thread.join().unwrap()).count()
    });
    // A thread of the embedded store may miss each other thread's latest, and Redis all that are under way.
    let most = if std::env::var_os("TEST_STORE").is_some() { 20 } else { 7 };
    assert!((5..=most).contains(&admitted), "{admitted}");
    server.restart();
    eventually_eq(|| admin::fleet(&server, "terminals")["devices"].take(), admitted);
    Dialect::Channel.expect_refusal(&server, &Route::terminals(), "fleet_full");
}

#[test]
fn past_max_stored_a_sender_is_told_to_wait_until_mail_has_been_taken() {
    let server = start(&closed("max_stored = '3KiB'"));
    let text = "x".repeat(1000);
    for dialect in DIALECTS {
        let (credential, address) = absent(&server, dialect, &Route::terminals());
        eventually("there is room", || address.try_send(&server, &text).is_ok());
        let accepted = 1 + exhaust(&server, &address, &text);
        assert!(accepted >= 2, "{accepted}");
        eventually("all is counted", || stored_bytes(&server) >= accepted as u64 * 1064);

        let mut client = credential.sign_in(&server, &Route::bare());
        assert_eq!(client.take(accepted), vec![text.clone(); accepted]);
        client.expect_nothing();
        eventually_eq(|| stored_bytes(&server), 0);
    }
    eventually_eq(|| refusals(&server, "terminals", "stored_bytes") >= 3, true);
}

#[test]
fn max_stored_holds_on_every_route_and_through_a_restart_and_for_no_other_fleet() {
    let mut server = start(&open(""));
    let (_, address) = absent(&server, Dialect::WebPush, &Route::terminals());
    (0..2).for_each(|_| address.send(&server, &"x".repeat(1000)));
    server.reload(&open("max_stored = '1KiB'"));
    eventually("it is counted", || stored_bytes(&server) > 2000);
    let stored = stored_bytes(&server);
    server.restart();
    eventually_eq(|| server.metric("fleet_stored_bytes{fleet=\"terminals\"}"), stored);

    assert_eq!(exhaust(&server, &address, "x"), 0);
    expect_gcm_refusals(&server);
    expect_shared_url_refusal(&server);
    expect_others_to_be_served(&server);
    assert_eq!(stored_bytes(&server), stored);
    server.reload(&open("max_stored = 0"));
    address.send(&server, "no limit");
}

#[test]
fn stored_bytes_come_back_however_a_message_goes() {
    let server = start(&closed(""));
    let text = "x".repeat(1000);
    let await_copies = |copies: u64| eventually_eq(|| stored_bytes(&server).div_ceil(1500), copies);
    let (browser, address) = absent(&server, Dialect::WebPush, &Route::terminals());
    let push = |headers| server.http().push(&address.text, headers, &text);

    push("Topic: same\r\n");
    let location = url::Url::parse(push("Topic: same\r\n").header("location").unwrap()).unwrap();
    await_copies(1);
    assert_eq!(server.http().request("DELETE", location.path(), "", "").status, 204);
    await_copies(0);

    push("TTL: 1\r\n");
    eventually_eq(|| server.messages("expired"), 1);
    await_copies(0);

    push("");
    await_copies(1);
    assert_eq!(admin::call(&server, "DELETE", &format!("/api/devices/{}", browser.id(&server))).status, 204);
    await_copies(0);

    let mut leaving = App::named(&server, "T-1").following("news");
    App::named(&server, "T-2").following("news").leave();
    App::named(&server, "T-3").following("news").leave();
    let broadcast = Trace::send(&server, "/topics/news", &text, json!({}));
    leaving.channel.incoming("GCM");
    await_copies(3);
    assert_eq!(leaving.change("unregister", ""), 200);
    await_copies(2);
    App::named(&server, "T-2");
    await_copies(1);
    broadcast.recall(&server);
    await_copies(0);
}

#[test]
fn past_max_rate_a_sender_is_told_to_wait_and_no_other_fleet_s_is() {
    let server = start(&open("max_rate = 1"));
    let devices = DIALECTS.map(|dialect| absent(&server, dialect, &Route::terminals()));
    for (credential, address) in &devices {
        let accepted = exhaust(&server, address, "x");
        assert_eq!(credential.report(&server)["waiting"], accepted);
    }
    eventually_eq(|| refusals(&server, "terminals", "rate"), 3);
    expect_gcm_refusals(&server);
    expect_shared_url_refusal(&server);
    expect_others_to_be_served(&server);

    let (_, address) = &devices[1];
    eventually_eq(|| server.http().push(&address.text, "TTL: 0\r\n", "not stored").status, 429);
    eventually("there is room again", || address.try_send(&server, "later").is_ok());
    server.reload(&open(""));
    (0..5).for_each(|_| address.send(&server, "no limit"));
}

#[test]
fn a_burst_of_a_second_s_messages_is_accepted_and_a_broadcast_counts_once() {
    let server = start(&closed("max_rate = 10"));
    let mut devices = [(); 12].map(|()| Dialect::Notify.enrol(&server, &Route::terminals()));
    let [path, ..] = devices.each_mut().map(|client| client.device().subscribe("shared"));
    Sender::to(&server).send_all(&path, &numbered(0..10));
    for client in &mut devices {
        assert_eq!(client.take(10), numbered(0..10));
    }
}

#[test]
fn what_is_refused_for_its_signature_or_its_key_uses_none_of_the_rate() {
    let server = start(&closed("max_rate = 1"));
    let mut client = Dialect::Notify.enrol(&server, &Route::terminals());
    let address = client.subscribe();
    let app = App::named(&server, "T-1");
    for _ in 0..3 {
        let forged = json!({"signature": hex::encode(Sender::signature("another message"))});
        assert_eq!(Sender::to(&server).post(&address.text, "forged", forged).status, 403);
        assert_eq!(gcm::post_as(&server, "456", json!({"to": app.registration_id})).json()["failure"], 1);
        assert_eq!(
            gcm::post_as(&server, "123", json!({"to": "/devices/T-1", "dry_run": true})).json()["success"],
            1
        );
    }
    client.expect_mail(&server, &address);
}
