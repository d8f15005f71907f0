//! Uses every record that `fill.rs` has stored, with the credentials and URLs that were handed out then.

use std::fs;
use std::process::Stdio;

use serde_json::{Value, json};

use super::notes::{self, BACKLOG, DeviceCommand, Notes, Sockets, large, receive};
use crate::gcm::{self, Ccs};
use crate::harness::{Browser, Calendar, Channel, Device, Server, eventually, eventually_eq};
use crate::monitor::Consumer;

/// Starts the server on `store`, under the calendar.
pub fn check(server: &mut Server, store: &str, notes: &Notes, calendar: &Calendar) {
    let sockets = Sockets::bind(notes.ip);
    server.configure(&notes::settings(store, &sockets, notes.fleet.is_some(), "50ms"));
    calendar.restart(server);

    assert_eq!(Consumer::of(server, notes.monitor).event()["Subscription"]["state"], "made");
    notify(server, &notes.notify);
    web_push(server, &notes.web_push);
    gcm_app(server, &notes.gcm);
    sleeper(server, &notes.sleeper, &sockets);
    udp_push(server, notes.was_killed, &sockets);
    for command in &notes.device_commands {
        device_command(server, command);
    }
    if let Some(notes) = &notes.fleet {
        fleet(server, notes);
    }
    if let Some(token) = &notes.backlog_token {
        assert_eq!(Device::returning(server, token).take(BACKLOG), vec![large("b"); BACKLOG]);
    }
    // The server must not outlive the sockets that it sends to.
    server.kill();
}

fn notify(server: &Server, notes: &notes::Notify) {
    let [mut first, mut second] = notes.tokens.each_ref().map(|token| Device::returning(server, token));
    assert_eq!(first.take(3), ["small".into(), large("n"), large("s")]);
    assert_eq!(second.take(1), [large("s")]);
    for path in [&notes.own_path, &notes.shared_path] {
        assert_eq!(server.http().request("POST", path, "", &notes.signed_body).status, 200);
        assert_eq!(first.take(1), ["new"]);
    }
    assert_eq!(second.take(1), ["new"]);
}

fn web_push(server: &Server, notes: &notes::WebPush) {
    let mut http = server.http();
    assert_eq!(http.request("DELETE", &notes.message_path, "", "").status, 204);
    http.push_all(&notes.open_path, "Topic: t\r\n", &["replacement"]);
    assert_eq!(http.push(&notes.bound_path, "", "unsigned").status, 401);
    http.push_all(&notes.bound_path, &notes.vapid_header, &["signed"]);

    let (mut browser, reply) =
        Browser::hello(server, json!({"uaid": notes.uaid, "broadcasts": {"settings": "v1"}}));
    assert_eq!([&reply["uaid"], &reply["broadcasts"]["settings"]], [notes.uaid.as_str(), "v2"]);
    assert_eq!(browser.take(3), [large("w"), "replacement".into(), "signed".into()]);
    browser.call("urgency", json!({"min": "low"}));
    assert_eq!(browser.take(1), ["held back"]);
}

fn gcm_app(server: &Server, notes: &notes::Gcm) {
    gcm::post(server, &notes.registration_id, "replacement", json!({"collapse_key": "k"}));
    let mut channel = Channel::returning(server, &notes.credentials);
    assert_eq!(gcm::receive_all(&mut channel, 3), ["direct", "topic", "replacement"]);
    gcm::post(server, "/topics/news", "new", json!({}));
    assert_eq!(gcm::receive_all(&mut channel, 1), ["new"]);
    let mut ccs = Ccs::new(server, "123");
    assert_eq!([(); 2].map(|()| ccs.message()["message_id"].take()), ["up", "dr2:m"]);
}

fn sleeper(server: &Server, notes: &notes::Sleeper, sockets: &Sockets) {
    server.http().push_all(&notes.web_push_path, "", &["wake up"]);
    assert_eq!(receive(&sockets.handset), format!("NOTIFY {}", sockets.handset.local_addr().unwrap()));
    let mut channel = Channel::returning(server, &notes.credentials);
    channel.greet("WEBPUSH");
    assert_eq!(channel.take("WEBPUSH", 1), ["wake up"]);
}

/// An event goes to the stored clients and the stored host.
fn udp_push(server: &Server, was_killed: bool, sockets: &Sockets) {
    // A killed server has left its event in the store, and one that stopped has sent it.
    if !was_killed {
        notes::raise_event(server);
    }
    assert_eq!([&sockets.client, &sockets.peer_s_client].map(receive), ["31|", "31|"]);
    let package = receive(&sockets.host);
    assert!(package.contains("|3|31|1|5678|7,8|"), "{package}");
}

fn device_command(server: &Server, notes: &DeviceCommand) {
    fs::write(server.path("state.json"), &notes.state).unwrap();
    let mut command = notes::device_command(server, &notes.flags, &notes.public_key);
    let mut device = command.stdout(Stdio::piped()).spawn().unwrap();
    eventually("the command has had its message", || device.try_wait().unwrap().is_some());
    let printed = String::from_utf8(device.wait_with_output().unwrap().stdout).unwrap();
    assert!(printed.contains("waiting for the command"), "{printed}");
}

fn fleet(server: &Server, notes: &notes::Fleet) {
    let get = |path: &str| server.admin().request("GET", path, "", "").json();
    let look_up = |key: &str| server.admin().request("POST", "/api/lookup", "", key).json();
    let fields =
        |object: Value, names: &[&str]| Value::from_iter(names.iter().map(|name| object[name].clone()));
    let counts = |id: &str| {
        fields(
            get(&format!("/api/messages/{id}?sender=123")),
            &["recipients", "acknowledged", "waiting", "recalled"],
        )
    };
    let channel_at = |path: &str| Channel::over(Device::at(path, server.connect(), "")).helo(3600);

    eventually_eq(|| fields(get("/api/fleets")["fleets"][0].take(), &["devices", "banned"]), json!([3, 1]));
    assert_eq!(look_up(&Browser::returning(server, &notes.keyed_uaid).leave())["fleet"], "terminals");
    let listed = get("/api/devices?name=T-");
    let names = Vec::from_iter(listed["devices"].as_array().unwrap().iter().map(|device| &device["name"]));
    assert_eq!(names, ["T-1", "T-2"]);
    assert_eq!([counts(&notes.traced), counts(&notes.recalled)], [json!([2, 0, 2, 0]), json!([2, 0, 0, 2])]);

    for (path, credentials, reason) in [
        ("/".to_owned(), notes.banned.as_str(), "banned"),
        ("/".to_owned(), notes.superseded.as_str(), "superseded"),
        (format!("/e/{}", notes.spent_code), "", "code_spent"),
    ] {
        let mut channel = channel_at(&path);
        channel.send(&format!("AUTH:{credentials}"));
        assert_eq!(channel.expect_close().0, 4403);
        eventually_eq(|| server.metric(&format!("access_refusals_total{{reason=\"{reason}\"}}")), 1);
    }
    let newcomer = channel_at(&format!("/e/{}", notes.unused_code)).renew("");
    assert_eq!(look_up(&newcomer.id)["name"], "T-3");

    gcm::post(server, "/devices/T-1", "by name", json!({}));
    assert_eq!(gcm::receive_all(&mut Channel::returning(server, &notes.named), 2), ["traced", "by name"]);
    let ban = format!("/api/devices/{}/ban", notes.banned_id);
    assert_eq!(server.admin().request("DELETE", &ban, "", "").status, 204);
    assert_eq!(gcm::receive_all(&mut Channel::returning(server, &notes.banned), 1), ["traced"]);
    eventually_eq(|| counts(&notes.traced), json!([2, 2, 0, 0]));
}
