//! The `rehearse` scenario, against a server with an operator's own settings.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{DEVICES, Report, refusal, small};
use crate::server::Server;

/// Each secret has this in it, and no output may.
const SECRET: &str = "hush";

const SETTINGS: &str = "
access.anonymous = false
admin.token = 'hush-admin'
gcm.senders = [{ id = '77', api_key = 'hush-77' }, { id = '88', api_key = 'hush-88' }]
fleets = [
    { name = 'tills', keys = ['hush-tills-0123456789'] },
    { name = 'managed', own_topics = false, senders = ['88'] },
    { name = 'small', keys = ['hush-small-0123456789'], max_devices = 10 },
    { name = 'slow', max_rate = 1 },
    { name = 'gcm-only', services = ['GCM'] },
    { name = 'no-gcm', services = ['NOTIFY'] },
]

[wakeup]
idle_close = '300ms'
address_rate = 1000
networks = [{ mcc = '001', mnc = '01', ranges = ['127.128.0.0/9'] }, { netid = 'shops', ranges = ['127.9.0.0/24'] }]
";

/// Of 101 devices, with the default share.
const SLEEPERS: u64 = 51;

/// A rehearsal in the fleet `tills`, unless `flags` say otherwise. `ADMIN` stands for the admin port's flag.
fn rehearse(server: &Server, flags: &str) -> Command {
    let mut words =
        format!("rehearse {flags}").replace("ADMIN", &format!("--admin {}", server.url("admin on ")));
    for (flag, default) in [("--target", server.url("listening on ")), ("--sender", "77".into())] {
        if !flags.contains(flag) {
            words += &format!(" {flag} {default}");
        }
    }
    let mut command = small(&words);
    command.current_dir(server.folder.path()).envs([
        ("LOADTEST_API_KEY", "hush-77"),
        ("LOADTEST_FLEET_KEY", "hush-tills-0123456789"),
        ("ROUSE_ADMIN__TOKEN", "hush-admin"),
    ]);
    command
}

/// The ids of all the devices that the server lists.
fn device_ids(server: &Server) -> Vec<String> {
    let url = server.url("admin on ");
    let mut socket = TcpStream::connect(url.split_once("://").unwrap().1).unwrap();
    write!(socket, "GET /api/devices?limit=1000 HTTP/1.0\r\nAuthorization: Bearer hush-admin\r\n\r\n")
        .unwrap();
    let answer = std::io::read_to_string(socket).unwrap();
    let page: Value = serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
    assert!(page["next"].is_null(), "{page}");
    let mut ids = Vec::new();
    for device in page["devices"].as_array().unwrap() {
        ids.push(device["id"].as_str().unwrap().to_owned());
    }
    ids.sort_unstable();
    ids
}

#[track_caller]
fn assert_rehearsed(report: &Report, messages: u64, sleepers: u64) {
    report.assert_delivered(messages * DEVICES);
    assert_eq!([report.count("duplicated"), report.count("wakeups")], [0, messages * sleepers]);
    assert_eq!(report.timed("to_deliver_connected"), messages * (DEVICES - sleepers));
    if sleepers > 0 {
        assert_eq!(
            [report.timed("to_datagram"), report.timed("to_deliver_asleep")],
            [messages * sleepers; 2]
        );
    }
    assert!(!report.0.to_string().contains(SECRET), "{:#}", report.0);
}

#[test]
fn a_rehearsal_wakes_its_sleepers_and_removes_its_own_devices_and_no_others() {
    let server = Server::start(SETTINGS);
    // With no admin port these stay, and stand for the operator's real devices.
    let report = Report::of(&mut rehearse(&server, "--asleep 0"), 0);
    assert_rehearsed(&report, 1, 0);
    assert_eq!(report.figure("left"), DEVICES as f64);
    let notes = report.0["notes"].to_string();
    let file = notes.split([' ', ':']).find(|word| word.ends_with(".ids")).unwrap();
    let left = fs::read_to_string(server.folder.path().join(file)).unwrap();
    let mut left = Vec::from_iter(left.lines());
    left.sort_unstable();
    assert_eq!(device_ids(&server), left);

    let report = Report::of(&mut rehearse(&server, "ADMIN --messages 2"), 0);
    assert_rehearsed(&report, 2, SLEEPERS);
    assert_eq!(report.figure("removed"), DEVICES as f64);
    assert_eq!(device_ids(&server), left);
}

#[test]
fn a_managed_fleet_enrols_by_codes_over_tls_with_secrets_from_files_and_few_addresses() {
    let server = Server::start(&SETTINGS.replace("admin.token", "admin.tls = true\nadmin.token"));
    fs::write(server.folder.path().join("key"), "hush-88\r\n").unwrap();
    fs::write(server.folder.path().join("token"), "hush-admin\n").unwrap();
    let flags = format!(
        "--target {} --ca cert.pem ADMIN --admin-token-file token --fleet managed --sender 88 --api-key-file key \
         --netid shops --wake-range 127.9.0.0/29 --asleep 0.9 --offset 1000",
        server.url("TLS on ")
    );
    let report = Report::of(rehearse(&server, &flags).env("ROUSE_ADMIN__TOKEN", "stale"), 0);
    assert_rehearsed(&report, 1, 91);
    assert!(report.figure("all_in_topic_seconds") > 0.0);
    assert_eq!(report.figure("removed"), DEVICES as f64);
}

#[test]
fn each_thing_that_the_server_lacks_is_named_with_its_cure_and_leaves_no_device() {
    let server = Server::start(SETTINGS);
    let assert_fails = |flags: &str, variable: Option<(&str, &str)>, cure: &str| {
        let output = rehearse(&server, flags).envs(variable).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        let last_line = said.lines().last().unwrap_or_default();
        assert!(output.status.code() == Some(1) && last_line.contains(cure), "{flags} {variable:?}: {said}");
        assert!(!said.contains(SECRET) && !String::from_utf8_lossy(&output.stdout).contains(SECRET));
    };
    for (name, value, cure) in [
        ("LOADTEST_API_KEY", "", "--api-key-file"),
        ("LOADTEST_API_KEY", "hush-wrong", "[[gcm.senders]]"),
        ("LOADTEST_API_KEY", "hush-88", "not that of the sender 77"),
        ("LOADTEST_FLEET_KEY", "", "--fleet-key-file"),
        ("LOADTEST_FLEET_KEY", "hush/x", "only letters"),
        ("LOADTEST_FLEET_KEY", "hush-wrong", "one of the fleet's `keys`"),
        ("LOADTEST_FLEET_KEY", "hush-small-0123456789", "max_devices; raise"),
        ("ROUSE_ADMIN__TOKEN", "hush-wrong", "admin.token"),
    ] {
        assert_fails("ADMIN", Some((name, value)), cure);
    }
    for (flags, cure) in [
        ("--fleet tolls", "one of these: tills, managed"),
        ("--sender 99", "no GCM sender 99"),
        ("--sender 88", "this fleet's `senders`"),
        ("--fleet no-gcm", "`services`"),
        ("--fleet gcm-only", "may not use WEBPUSH"),
        ("--mcc 214 --grace 300ms", r#"add { mcc = "214", mnc = "01", ranges = ["127.128.0.0/9"] }"#),
        ("--wake-range 192.0.2.0/24", "does not have the address 192.0.2.1"),
        ("--asleep 0 --fleet slow --messages 20", "max_rate or max_stored"),
        ("--asleep 0 --payload 5000", "--payload"),
    ] {
        assert_fails(&format!("ADMIN {flags}"), None, cure);
    }
    assert_eq!(device_ids(&server), [""; 0]);

    // With no admin port, only the devices' own answers show what is wrong.
    assert_fails("--mcc 214 --grace 500ms", None, "wakeup.networks");
    assert_fails("--asleep 0", Some(("LOADTEST_FLEET_KEY", "hush-small-0123456789")), "max_devices; raise");

    let with_key = format!("--target {}/e/hush-tills-0123456789", server.url("listening on "));
    let said = refusal(&mut rehearse(&server, &with_key), 2);
    assert!(said.contains("LOADTEST_FLEET_KEY") && !said.contains(SECRET), "{said}");
}

#[test]
fn an_interrupted_rehearsal_removes_its_devices() {
    let server = Server::start(SETTINGS);
    let mut run = rehearse(&server, "ADMIN --asleep 0 --messages 20 --ack-delay 500ms");
    let mut run = run.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut progress = BufReader::new(run.stderr.as_mut().unwrap()).lines();
    assert!(progress.any(|line| line.unwrap().contains("following the topic")));
    kill_process(Pid::from_child(&run), Signal::INT).unwrap();
    let report = Report(serde_json::from_slice(&run.wait_with_output().unwrap().stdout).unwrap());
    assert_eq!(report.0["failure"], "interrupted");
    assert!(report.figure("removed") > 0.0);
    assert_eq!(device_ids(&server), [""; 0]);
}
