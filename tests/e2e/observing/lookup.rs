//! `/api/lookup` and `/api/devices`.

use serde_json::{Value, json};

use super::{call, look_up, path_of};
use crate::gcm;
use crate::harness::{Browser, Channel, Device, Mode, Sender, Server, eventually, numbered};
use crate::sleep::{self, Radio};

/// One member of each item of a list.
fn each(report: &Value, list: &str, member: &str) -> Value {
    report[list].as_array().unwrap().iter().map(|item| item[member].clone()).collect()
}

fn findings(server: &Server, clue: &str) -> Value {
    each(&look_up(server, clue), "findings", "code")
}

#[test]
fn mail_is_followed_from_waiting_to_acknowledged_and_no_secret_is_shown() {
    let server = Server::start(Mode::ANY, "");
    let (token, path) = Device::absent(&server, "app");
    Sender::to(&server).send(&path, &"é".repeat(1000));
    let url = format!("https://push.example{path}");
    eventually("it is away", || findings(&server, &url) == json!(["away"]));
    let report = look_up(&server, &url);
    let mail = &report["mail"][0];
    assert!(report["presence"] == "away" && report["waiting"] == 1 && mail["state"] == "not_connected");
    assert!(
        mail["subscription"] == report["sought"] && report["subscriptions"][0]["alias"] == report["sought"]
    );
    assert!(mail["expires_at"].as_u64() > report["time"].as_u64());
    assert!(mail["preview"].as_str().is_some_and(|text| text.ends_with("éé") && text.len() <= 256));
    for answer in [report.to_string(), call(&server, "GET", &path_of(&report)).text()] {
        assert!(answer.contains("not_connected"));
        assert!(!answer.contains(&token) && !answer.contains(&path["/notify/".len()..][..16]), "{answer}");
    }

    let mut device = Device::returning(&server, &token);
    assert_eq!(device.frame()["messageId"], mail["id"]);
    assert_eq!(findings(&server, &token), json!(["unacknowledged"]));
    device.ack(&json!({"messageId": mail["id"]}));
    eventually("nothing waits", || findings(&server, &token) == json!(["nothing_waiting"]));
}

#[test]
fn a_web_push_url_says_what_became_of_its_subscription() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let (old, _) = (browser.register(1, None), browser.register(2, None));
    let report = look_up(&server, &old);
    assert_eq!(report["socket"]["dialect"], "webpush");
    for clue in [browser.token.clone(), format!(" \"{}\",\r\n", old.replace('/', "\\/"))] {
        assert_eq!(look_up(&server, &clue)["id"], report["id"]);
    }
    let location = server.http().push(&old, "", "text").header("location").unwrap().to_owned();
    assert_eq!(look_up(&server, &location)["sought"], browser.frame()["version"]);

    browser.call("unregister", json!({"channelID": Browser::channel(1)}));
    assert_eq!(
        [findings(&server, &old), findings(&server, &location)],
        [json!(["unsubscribed"]), json!(["message_gone"])]
    );
    let new = browser.register(1, None);
    assert_eq!(
        [findings(&server, &old), findings(&server, &new)],
        [json!(["outdated"]), json!(["nothing_waiting"])]
    );

    assert_eq!(call(&server, "DELETE", &path_of(&report)).status, 204);
    assert_eq!(browser.expect_close(), 1001);
    eventually("it is forgotten", || findings(&server, &new) == json!(["forgotten"]));
    assert_eq!(server.http().push(&new, "", "text").status, 410);
    assert_eq!(call(&server, "GET", &path_of(&report)).status, 404);
}

#[test]
fn a_channels_mail_is_held_back_or_waits_for_its_service() {
    let server = Server::start(Mode::ANY, &gcm::settings(""));
    let mut channel = Channel::new(&server);
    let ([notify, web_push], id) = (channel.subscribe(), gcm::register(&mut channel, "123", "app"));
    let credentials = channel.leave();
    let mut channel = Channel::returning(&server, &credentials);
    channel.tell("GCM", json!({"messageType": "idle", "idle": true}));
    eventually("it is idle", || look_up(&server, &id)["idle"] == true);
    Sender::to(&server).send(&notify, "text");
    server.http().push_all(&web_push, "Urgency: low\r\n", &["text"]);

    let report = look_up(&server, &id);
    assert_eq!(each(&report, "mail", "state"), json!(["service_closed", "held_back"]));
    assert_eq!(each(&report, "findings", "code"), json!(["held_back", "service_closed"]));
    assert!(report["socket"]["services"] == json!(["gcm"]) && report["min_urgency"] == "normal");
    assert!(!report.to_string().contains(&id));

    let later_id = format!("{}07", report["id"].as_str().unwrap().strip_suffix("00").unwrap());
    assert_eq!(look_up(&server, &later_id)["id"], report["id"]);
    assert_eq!(call(&server, "DELETE", &format!("/api/devices/{later_id}")).status, 404);
}

#[test]
fn a_sleepers_wake_ups_are_shown_until_they_run_out() {
    let radio = Radio::on("127.0.0.1");
    for (retries, finding, attempts) in [("'1h'", "waking", 1), ("'100ms'", "wakeups_unanswered", 2)] {
        let server = Server::start(Mode::ANY, &sleep::settings(retries));
        let (_, path) = radio.sleeper(&server);
        eventually("it is asleep", || look_up(&server, &path)["presence"] == "asleep");
        Sender::to(&server).send(&path, "wake up");
        eventually("all have gone", || look_up(&server, &path)["wake"]["attempts"] == attempts);
        assert_eq!(findings(&server, &path), json!([finding]));
        assert_eq!(look_up(&server, &path)["wake"]["address"], radio.address().to_string());
    }
}

#[test]
fn a_shared_url_names_its_devices_and_a_full_mailbox_is_found() {
    let server = Server::start(Mode::ANY, "[limits]\nsubscription_messages = 3");
    let [(_, path), _] = [(); 2].map(|()| Device::absent(&server, "shared"));
    Sender::to(&server).send_all(&path, &numbered(0..3));
    eventually("it is full", || findings(&server, &path) == json!(["mailbox_full", "away"]));
    let report = look_up(&server, &path);
    assert!(report["shared_by"].as_array().is_some_and(|ids| ids.len() == 2 && ids[0] == report["id"]));
    assert_eq!(call(&server, "POST", &format!("{}/disconnect", path_of(&report))).status, 409);
}

/// Forty of these are more than a report reads.
fn large() -> String {
    "x".repeat(4000)
}

#[test]
fn a_full_subscription_and_a_message_are_found_at_any_depth() {
    let server = Server::start(Mode::ANY, "[limits]\nsubscription_messages = 40");
    let mut browser = Browser::new(&server);
    let (full, other) = (browser.register(1, None), browser.register(2, None));
    let uaid = browser.leave();
    let mut sender = server.http();
    sender.push_all(&full, "", &vec![large(); 39]);
    let last = sender.push(&full, "", &large()).header("location").unwrap().to_owned();
    assert_eq!(sender.push(&full, "", "refused").status, 429);

    eventually("it is away", || findings(&server, &other).as_array().unwrap().contains(&json!("away")));
    assert_eq!(findings(&server, &full), json!(["mailbox_full", "away"]));
    assert_eq!(findings(&server, &uaid), json!(["mailbox_full", "away"]));
    assert_eq!(findings(&server, &other), json!(["away"]));
    let report = look_up(&server, &last);
    assert_eq!(each(&report, "subscriptions", "waiting"), json!([40, 0]));
    assert_eq!(each(&report, "subscriptions", "full"), json!([true, false]));
    let mail = report["mail"].as_array().unwrap();
    assert!(mail.len() < 40 && mail.last().unwrap()["id"] == report["sought"], "{report}");

    let path = &last[last.find("/m/").unwrap()..];
    assert_eq!(sender.request("DELETE", path, "", "").status, 204);
    assert_eq!(findings(&server, &last), json!(["message_gone", "away"]));
}

#[test]
fn why_mail_waits_is_found_at_any_depth() {
    let server = Server::start(Mode::ANY, &gcm::settings(""));
    let mut channel = Channel::new(&server);
    let ([notify, web_push], id) = (channel.subscribe(), gcm::register(&mut channel, "123", "app"));
    let mut channel = Channel::returning(&server, &channel.leave());
    channel.tell("GCM", json!({"messageType": "idle", "idle": true}));
    eventually("it is idle", || look_up(&server, &id)["idle"] == true);
    server.http().push_all(&web_push, "Urgency: low\r\n", &vec![large(); 40]);
    assert_eq!(findings(&server, &id)[0], "held_back");
    Sender::to(&server).send(&notify, "text");
    assert_eq!(findings(&server, &id), json!(["held_back", "service_closed"]));

    let mut browser = Browser::new(&server);
    let url = browser.register(1, None);
    server.http().push_all(&url, "", &vec![large(); 40]);
    (0..40).for_each(|_| _ = browser.frame());
    eventually("all is sent", || findings(&server, &url) == json!(["unacknowledged"]));
}

#[test]
fn unanswered_wake_ups_are_found_behind_mail_that_wakes_nobody() {
    let server = Server::start(Mode::ANY, &sleep::settings("'100ms'"));
    let radio = Radio::on("127.0.0.1");
    let offer = radio.offer("07");
    let hello = json!({"wakeup_hostport": offer["interface"], "mobilenetwork": offer["mobilenetwork"]});
    let (mut browser, _) = Browser::hello(&server, hello);
    let url = browser.register(1, None);
    assert_eq!(browser.expect_close(), 4774);
    eventually("it is asleep", || look_up(&server, &url)["presence"] == "asleep");
    server.http().push_all(&url, "Urgency: low\r\n", &vec![large(); 40]);
    assert_eq!(findings(&server, &url), json!(["too_low_to_wake"]));
    server.http().push_all(&url, "", &["wake up"]);
    eventually("all have gone", || {
        findings(&server, &url) == json!(["wakeups_unanswered", "too_low_to_wake"])
    });
    assert_eq!(look_up(&server, &url)["seen_lag_ms"], 0);
}

#[test]
fn a_report_says_how_rough_its_last_seen_is() {
    let server = Server::start(Mode::ANY, "[limits]\nabsence = '128h'");
    let (token, _) = Device::absent(&server, "app");
    assert_eq!(look_up(&server, &token)["seen_lag_ms"], 3 * 3_600_000);
}

#[test]
fn any_device_of_a_shared_url_can_be_chosen() {
    let server = Server::start(Mode::ANY, "");
    let [(_, path), _] = [(); 2].map(|()| Device::absent(&server, "shared"));
    let (stranger, _) = Device::absent(&server, "other");
    let choose = |id: &Value| {
        server.admin().request("POST", &format!("/api/lookup?device={}", id.as_str().unwrap()), "", &path)
    };
    let first = look_up(&server, &path);
    let second = choose(&first["shared_by"][1]).json();
    assert!(second["id"] == first["shared_by"][1] && second["shared_by"] == first["shared_by"], "{second}");
    let stranger = choose(&look_up(&server, &stranger)["id"]).json();
    assert_eq!(each(&stranger, "findings", "code"), json!(["unsubscribed"]));
    assert_eq!(choose(&json!("junk")).status, 400);
}

#[test]
fn a_device_with_no_record_is_found_and_disconnected() {
    let server = Server::start(Mode::ANY, "");
    let mut device = Device::new(&server);
    let report = look_up(&server, &device.token);
    assert!(report["presence"] == "connected" && report["findings"][0]["code"] == "no_subscriptions");
    assert_eq!(call(&server, "POST", &format!("{}/disconnect", path_of(&report))).status, 204);
    assert_eq!(device.expect_close(), 1001);
    eventually("it is unknown", || call(&server, "GET", &path_of(&report)).status == 404);
}

#[test]
fn what_leads_to_no_device_is_refused() {
    let server = Server::start(Mode::ANY, "[limits]\nhttp_body = 1000");
    let status = |clue: &[u8]| server.admin().request("POST", "/api/lookup", "", clue).status;
    for clue in ["", "junk", "/wpush/v1/AQ", "/wpush/", "/m/é", "/notify/12", "?", "\0"] {
        assert_eq!(status(clue.as_bytes()), 400, "{clue}");
    }
    assert_eq!([&[b'0'; 32][..], &[b'0'; 64], &[0xff; 9], &[b'0'; 1001]].map(status), [404, 404, 400, 413]);
    assert_eq!(call(&server, "GET", "/api/devices/junk").status, 400);
}
