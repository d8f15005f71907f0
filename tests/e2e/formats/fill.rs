//! Has a server store a record of every kind. `check.rs` expects just what is stored here, in every fixture, so add
//! to this only under a new, optional part of the notes.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Stdio;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustix::process::Signal;
use serde_json::json;

use super::notes::{
    self, BACKLOG, DeviceCommand, FLEET_KEY, Notes, PUBLIC_URL, Sockets, large, receive, seconds_now,
};
use crate::fleets::issue_code;
use crate::gcm::{self, Ccs};
use crate::harness::fixtures::is_saving;
use crate::harness::{Browser, Channel, Device, Sender, Server, eventually, rouse};
use crate::monitor;

/// Starts the server on `store`, fills it, writes `notes.json` in its folder, and ends it with the signal.
pub fn fill(server: &mut Server, store: &str, signal: Signal) {
    // The first release has no fleets, and its `rouse device` cannot be a channel.
    let has_fleets = rouse(server.folder.path()).args(["fleet", "--help"]).output().unwrap().status.success();
    let ip = Ipv4Addr::new(127, 11, fastrand::u8(..), fastrand::u8(1..255));
    let sockets = Sockets::bind(ip);
    server.configure(&notes::settings(store, &sockets, has_fleets, "1h"));
    server.restart();

    let monitor = server.monitor("Subscription", monitor::DURABLE);
    let mut device_commands = vec![device_command(server, &["--key", "sender.pem"])];
    let mut fleet = None;
    if has_fleets {
        device_commands.push(device_command(server, &["--sender", "123", "--topic", "commands"]));
        fleet = Some(enrol_fleet(server));
    }
    udp_push(server, &sockets);
    let is_on_disk = server.path("rouse-data").exists();
    let notes = Notes {
        was_killed: signal == Signal::KILL,
        ip,
        monitor,
        device_commands,
        fleet,
        sleeper: sleeper(server, &sockets.handset),
        gcm: gcm_app(server),
        web_push: web_push(server),
        notify: notify(server),
        // The wait for tables takes seconds, so only a fixture that is kept has it.
        backlog_token: if is_saving() && is_on_disk && signal != Signal::KILL {
            Some(backlog(server))
        } else {
            None
        },
        made_at: seconds_now(),
    };
    fs::write(server.path("notes.json"), serde_json::to_string_pretty(&notes).unwrap()).unwrap();
    server.signal(signal);
    eventually("it has ended", || server.exit_status().is_some());
}

/// Stores enough for the records to move from the journals to tables and blob files. Returns the device's token.
fn backlog(server: &Server) -> String {
    let (token, path) = Device::absent(server, "backlog");
    Sender::to(server).send_all(&path, &vec![large("b"); BACKLOG]);
    let has_files = |folder: &str| {
        let folder = server.path("rouse-data/store/keyspaces").join(folder);
        fs::read_dir(folder).is_ok_and(|files| files.count() > 0)
    };
    eventually("there are tables", || {
        ["1/tables", "2/tables", "3/tables", "4/tables"].into_iter().all(has_files)
    });
    token
}

fn path_of(url: &str) -> String {
    url.strip_prefix(PUBLIC_URL).unwrap().into()
}

fn notify(server: &Server) -> notes::Notify {
    let mut device = Device::new(server);
    let [own_path, shared_path] = ["own", "shared"].map(|watoken| device.subscribe(watoken));
    let tokens = [device.leave(), Device::absent(server, "shared").0];
    Sender::to(server).send_all(&own_path, &["small".into(), large("n")]);
    Sender::to(server).send(&shared_path, &large("s"));
    notes::Notify { tokens, own_path, shared_path, signed_body: Sender::body("new", json!({})) }
}

fn web_push(server: &Server) -> notes::WebPush {
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let public_key = URL_SAFE_NO_PAD.encode(key.public_key());
    let jwt =
        [json!({"typ": "JWT", "alg": "ES256"}), json!({"aud": PUBLIC_URL, "exp": seconds_now() + 36_000})];
    let signed = jwt.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature = URL_SAFE_NO_PAD.encode(key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap());
    let vapid_header = format!("Authorization: vapid t={signed}.{signature}, k={public_key}\r\n");

    let mut browser = Browser::new(server);
    let (open_path, bound_path) = (browser.register(1, None), browser.register(2, Some(&public_key)));
    browser.call("urgency", json!({"min": "normal"}));
    let uaid = browser.leave();
    let mut http = server.http();
    http.push_all(&open_path, "Urgency: low\r\n", &["held back"]);
    http.push_all(&open_path, "", &[large("w")]);
    http.push_all(&open_path, "Topic: t\r\n", &["to be replaced"]);
    let message_path = path_of(http.push(&open_path, "", "to be withdrawn").header("location").unwrap());
    assert_eq!(server.admin().request("PUT", "/api/broadcasts/settings", "", "v2").status, 204);
    notes::WebPush { uaid, open_path, bound_path, vapid_header, message_path }
}

fn gcm_app(server: &Server) -> notes::Gcm {
    let (mut channel, mut ccs) = (Channel::new(server), Ccs::new(server, "123"));
    let id = gcm::register(&mut channel, "123", "app");
    assert_eq!(gcm::change(&mut channel, "subscribe", &id, "news"), 200);
    channel.tell("GCM", json!({"messageType": "upstream", "registration_id": id, "message_id": "up"}));
    // The sender does not acknowledge it, so it stays in the store.
    assert_eq!(ccs.message()["message_id"], "up");
    let credentials = channel.leave();
    ccs.tell(
        json!({"to": id, "message_id": "m", "delivery_receipt_requested": true, "data": {"n": "direct"}}),
    );
    assert_eq!(ccs.message()["message_type"], "ack");
    gcm::post(server, &id, "to be replaced", json!({"collapse_key": "k"}));
    gcm::post(server, "/topics/news", "topic", json!({}));
    notes::Gcm { credentials, registration_id: id }
}

fn sleeper(server: &Server, handset: &UdpSocket) -> notes::Sleeper {
    let (mut channel, address) = (Channel::new(server), handset.local_addr().unwrap());
    let [_, web_push_path] = channel.subscribe();
    let offer =
        json!({"interface": {"ip": address.ip(), "port": address.port()}, "mobilenetwork": {"netid": "lab"}});
    channel.ask("NOTIFY", json!({"messageType": "registerUA", "data": offer}));
    assert_eq!(channel.expect_close().0, 4774);
    notes::Sleeper { credentials: channel.credentials(), web_push_path }
}

/// Stores a registration of each origin, a host, and an event that waits.
fn udp_push(server: &mut Server, sockets: &Sockets) {
    let address = server.await_address("UDP push on udp://");
    let send = |socket: &UdpSocket, body: &str| {
        let package = format!("1337|{}|{body}", body.len()).replace('|', "\x01");
        socket.send_to(package.as_bytes(), address).unwrap();
    };
    let [client, host] = [&sockets.peer_s_client, &sockets.host].map(|socket| socket.local_addr().unwrap());
    send(&sockets.peer, &format!("2|8|5678|{}|{}", client.ip(), client.port()));
    send(&sockets.peer, &format!("4|{}|{}", host.ip(), host.port()));
    send(&sockets.client, "1|7|5678|");
    assert_eq!(receive(&sockets.client), "OK|");
    notes::raise_event(server);
}

/// Has `rouse device` take one message, and leaves another waiting for it.
fn device_command(server: &Server, flags: &[&str]) -> DeviceCommand {
    let flags = Vec::from_iter(flags.iter().map(|flag| flag.to_string()));
    let public_key = pem::encode(&pem::Pem::new("PUBLIC KEY", Sender::public_der()));
    let mut device =
        notes::device_command(server, &flags, &public_key).stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut first_line) = (BufReader::new(device.stdout.take().unwrap()), String::new());
    output.read_line(&mut first_line).unwrap();
    let send = |text: &str| match first_line.trim().split_once(": ").unwrap() {
        ("Push URL", url) => Sender::to(server).send(&path_of(url), text),
        (_, registration_id) => gcm::post(server, registration_id, text, json!({})),
    };
    let acknowledged = server.messages("acknowledged");
    send("taken");
    assert!(device.wait().unwrap().success());
    eventually("the server has the ack", || server.messages("acknowledged") > acknowledged);
    send("waiting for the command");
    let state = fs::read_to_string(server.path("state.json")).unwrap();
    fs::remove_file(server.path("state.json")).unwrap();
    DeviceCommand { flags, public_key, state }
}

fn enrol_fleet(server: &Server) -> notes::Fleet {
    let socket = |key_or_code: &str| Device::at(&format!("/e/{key_or_code}"), server.connect(), "");
    let enrol = |code: &str| {
        let mut channel = Channel::over(socket(code)).helo(3600).renew("");
        let app = gcm::register(&mut channel, "123", "app");
        assert_eq!(gcm::change(&mut channel, "subscribe", &app, "fleet"), 200);
        // A code is spent once its device returns with its own credentials.
        Channel::returning(server, &channel.leave()).leave()
    };
    let code_for = |name| issue_code(server, "terminals", name);

    let mut browser = Browser::over(socket(FLEET_KEY));
    let keyed_uaid = browser.call("hello", json!({"use_webpush": true}))["uaid"].as_str().unwrap().into();
    browser.register(1, None);
    browser.leave();
    let superseded = Channel::over(socket(&code_for("T-1"))).helo(3600).renew("").leave();
    Channel::returning(server, &superseded).leave();
    let spent_code = code_for("T-1");
    let (named, banned) = (enrol(&spent_code), enrol(&code_for("T-2")));

    let [traced, recalled] = ["traced", "recalled"].map(|text| {
        let answer = gcm::post_as(server, "123", json!({"to": "/topics/fleet", "data": {"n": text}})).json();
        answer["message_id"].to_string()
    });
    let recall = format!("/api/messages/{recalled}?sender=123");
    assert_eq!(server.admin().request("DELETE", &recall, "", "").status, 200);
    eventually("it is recalled", || server.admin().request("GET", &recall, "", "").json()["recalled"] == 2);
    let report = server.admin().request("POST", "/api/lookup", "", "T-2").json();
    let banned_id = report["id"].as_str().unwrap().to_owned();
    assert_eq!(server.admin().request("POST", &format!("/api/devices/{banned_id}/ban"), "", "").status, 204);
    let unused_code = code_for("T-3");
    notes::Fleet {
        keyed_uaid,
        named,
        superseded,
        banned,
        banned_id,
        spent_code,
        unused_code,
        traced,
        recalled,
    }
}
