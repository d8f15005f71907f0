//! What was accepted outlives the process.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
use serde_json::json;

use crate::commands::failure;
use crate::harness::{Browser, Device, Http, Mode, Sender, Server, eventually, numbered};

in_every_mode! { nothing_accepted_is_lost_to_kill_9_under_load }

/// Posts numbered notifications, eight in flight, until the server dies. Returns the last one accepted.
pub fn post_until_killed(mut http: Http, path: &str, first: u64, accepted: &AtomicUsize) -> Option<u64> {
    let signed: serde_json::Value = serde_json::from_str(&Sender::body("load", json!({}))).unwrap();
    let mut last = None;
    for batch in (first..first + 20_000).step_by(8) {
        let requests = (batch..batch + 8).flat_map(|id| {
            let mut body = signed.clone();
            body["id"] = id.into();
            Http::encode("POST", path, "", body.to_string())
        });
        _ = http.try_send(requests.collect::<Vec<_>>());
        for id in batch..batch + 8 {
            let Ok(response) = http.try_response() else { return last };
            assert_eq!(response.status, 200);
            last = Some(id);
            accepted.fetch_add(1, Ordering::Relaxed);
        }
    }
    last
}

fn nothing_accepted_is_lost_to_kill_9_under_load(mode: Mode) {
    let mut server =
        Server::start(mode, "[limits]\nsubscription_messages = 100000\ndevice_messages = 100000");
    // The last two share a URL. The first of each pair is connected, and acknowledges nothing.
    let members = ["a", "b", "shared", "shared"].map(|watoken| Device::absent(&server, watoken));
    let mut message_ids = HashSet::new();
    for round in 1..=3 {
        let first = round * 1_000_000;
        let _connected = [0, 2].map(|index| Device::returning(&server, &members[index].0));
        let accepted = AtomicUsize::new(0);
        let lasts = std::thread::scope(|scope| {
            let senders = [0, 1, 2].map(|index| {
                let (http, path, accepted) = (server.http(), &members[index].1, &accepted);
                scope.spawn(move || post_until_killed(http, path, first, accepted))
            });
            eventually("the load is under way", || accepted.load(Ordering::Relaxed) >= 600);
            server.kill();
            senders.map(|sender| sender.join().unwrap())
        });

        server.restart();
        members[..3].iter().for_each(|(_, path)| Sender::to(&server).send(path, "end"));
        for (index, (token, _)) in members.iter().enumerate() {
            let (mut device, mut ids) = (Device::returning(&server, token), Vec::new());
            loop {
                let notification = device.frame();
                assert!(message_ids.insert(notification["messageId"].to_string()), "an id came twice");
                device.ack(&notification);
                let Some(id) = notification["id"].as_u64() else { break };
                ids.push(id);
            }
            assert!(ids.last().copied() >= lasts[index.min(2)], "accepted mail was lost");
            assert!(ids.iter().copied().eq(first..first + ids.len() as u64), "a gap, or out of order");
            assert!(device.waiting().is_empty());
            // A synced write, behind which the acks are on disk too.
            device.subscribe("sync");
        }
    }
}

#[test]
fn a_write_error_refuses_senders_until_the_store_reopens() {
    let mut server = Server::prepare(Mode::ANY);
    server.configure("");
    // With SIGXFSZ ignored, a write past the limit on file size fails as one to a full disk does.
    server.launch_after("trap '' XFSZ");
    let (token, path) = Device::absent(&server, "user");
    let mut browser = Browser::new(&server);
    browser.register(1, None);
    let mut sender = Sender::to(&server);
    let before: Vec<_> = (0..20).map(|number| format!("{number:1000}")).collect();
    sender.send_all(&path, &before);

    let unacknowledged = |server: &Server| {
        let mut device = Device::returning(server, &token);
        Vec::from_iter((0..20).map(|_| device.frame()["message"].as_str().unwrap().to_owned()))
    };

    let usual = getrlimit(Resource::Fsize);
    prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current: Some(8192), ..usual }).unwrap();
    assert_eq!(sender.post(&path, "refused", json!({})).status, 503);
    eventually("the server is not ready", || server.admin().request("GET", "/readyz", "", "").status == 503);
    server.await_log("the store is read-only: File too large");
    // A browser must not be given a new uaid, on which it would drop its subscriptions.
    let mut returning = Device::connect(&server, "");
    returning.send(json!({"messageType": "hello", "uaid": browser.token}));
    assert_eq!(returning.frame()["uaid"], browser.token);
    assert_eq!(unacknowledged(&server), before);

    // A start that can write nothing serves as much. The shell's unit is 512 bytes.
    server.kill();
    server.launch_after("trap '' XFSZ; ulimit -S -f 16");
    assert!(server.readiness().text().contains("the store is read-only"));
    assert_eq!(unacknowledged(&server), before);
    let mut sender = Sender::to(&server);
    assert_eq!(sender.post(&path, "never stored", json!({})).status, 503);
    prlimit(Some(server.pid()), Resource::Fsize, usual).unwrap();
    sender.send_until_accepted(&path, "after");

    let mut device = Device::returning(&server, &token);
    assert_eq!(device.take(20), before);
    // A refused message may have reached the disk after all, which at-least-once allows.
    assert!((0..2).any(|_| device.take(1) == ["after"]));
}

fn table_bytes(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(file) if file.is_file() => file.len(),
        _ => table_bytes(&entry.path()),
    };
    entries.map(size).sum()
}

/// For what only the embedded store has.
const ON_FILES: &str = "store = 'embedded'";

#[test]
fn expired_mail_frees_its_disk_space() {
    let server = Server::start(Mode::ANY, ON_FILES);
    let (_, path) = Device::absent(&server, "user");
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(4000).collect();
    Sender::to(&server).post_all(&path, vec![Sender::body(&noise, json!({"ttl": 6})); 1000]);
    let tables = server.path("rouse-data/store/keyspaces");
    eventually("the mail is in tables", || table_bytes(&tables) > 2 << 20);
    eventually("the space is free", || table_bytes(&tables) < 200 << 10);
    assert_eq!(server.messages("expired"), 1000);
}

#[test]
fn the_data_directory_is_private_and_locked() {
    let server = Server::start(Mode::ANY, ON_FILES);
    assert_eq!(fs::metadata(server.path("rouse-data/secret")).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(failure(&mut server.command()).contains("in use by another server"));
    assert!(Device::new(&server).waiting().is_empty());
}

#[test]
fn a_newer_format_or_a_lost_secret_is_refused_and_harms_nothing() {
    let mut server = Server::start(Mode::ANY, ON_FILES);
    let (token, path) = Device::absent(&server, "user");
    Sender::to(&server).send_all(&path, &numbered(0..3));
    server.kill();
    for (file, content, named) in
        [("format", Some("4\n"), "format 4"), ("format", None, "format"), ("secret", None, "secret")]
    {
        let file = server.path("rouse-data").join(file);
        let original = fs::read(&file).unwrap();
        content.map_or_else(|| fs::remove_file(&file), |content| fs::write(&file, content)).unwrap();
        let size = table_bytes(&server.path("rouse-data"));
        assert!(failure(&mut server.command()).contains(named));
        assert_eq!(table_bytes(&server.path("rouse-data")), size);
        fs::write(file, original).unwrap();
    }
    server.restart();
    assert_eq!(Device::returning(&server, &token).take(3), numbered(0..3));
}

#[test]
fn a_fan_out_resumes_after_kill_9_and_does_not_hold_up_a_failed_start() {
    let mut server = Server::start(Mode::ANY, "");
    let members: Vec<_> = (0..200).map(|_| Device::absent(&server, "news")).collect();
    let path = &members[0].1;
    let bodies = numbered(0..100).iter().map(|text| Sender::body(text, json!({}))).collect();
    Sender::to(&server).post_all(path, bodies);
    server.kill();

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    assert!(
        failure(server.command().arg(format!("--listen={}", taken.local_addr().unwrap()))).contains("in use")
    );
    server.restart();
    for (token, _) in &members {
        assert_eq!(Device::returning(&server, token).take(100), numbered(0..100));
    }
}
