//! A disk that is full, or that fails.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rouse_loadtest::disk::{Delays, SlowDisk};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, prlimit};
use serde_json::{Value, json};
use tungstenite::Message;

use crate::commands::failure;
use crate::harness::{Device, Http, Mode, Sender, Server, eventually, length};

const SETTINGS: &str = "
store = 'embedded'
drain.spread = 0
limits.disk_reserve = '1MiB'
limits.subscription_messages = 100000
limits.device_messages = 100000
";
const READ_ONLY: &str = "the store is read-only";
const NO_SPACE: &str = "No space left on device";

/// A tmpfs in a mount namespace of its own, which a process keeps for as long as its input is open.
struct SmallDisk {
    keeper: Child,
    path: PathBuf,
}

impl SmallDisk {
    /// Has the server's data directory on it.
    fn under(server: &Server) -> Self {
        let script =
            "mkdir disk && mount -t tmpfs -o size=32m tmpfs disk && mkdir disk/data && echo mounted && cat";
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]).current_dir(server.folder.path());
        let mut keeper = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(keeper.stdout.as_mut().unwrap()).lines().next();
        assert!(line.is_some(), "this test needs user namespaces");
        let path = PathBuf::from(format!("/proc/{}/cwd/disk", keeper.id()));
        std::os::unix::fs::symlink(path.join("data"), server.path("rouse-data")).unwrap();
        Self { keeper, path }
    }

    fn fill(&self) {
        let mut filler = File::options().append(true).create(true).open(self.path.join("filler")).unwrap();
        let error = std::iter::repeat_with(|| filler.write_all(&[0; 1 << 16])).find_map(Result::err);
        assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.path.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        drop(self.keeper.stdin.take());
        _ = self.keeper.wait();
    }
}

/// Each one's token and push URL.
fn absent_devices(server: &Server, count: usize) -> Vec<(String, String)> {
    // Each waits for a sync, which several can share.
    const AT_ONCE: usize = 10;
    let subscribe = |first| {
        let numbers = (first..count).step_by(AT_ONCE);
        Vec::from_iter(numbers.map(|number| Device::absent(server, &format!("user-{number}"))))
    };
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..AT_ONCE).map(|first| scope.spawn(move || subscribe(first))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

/// Pipelines the posts, and gives each one's status.
fn post(server: &Server, paths: &[&str], text: &str) -> Vec<u16> {
    let (mut http, body, mut statuses) = (server.http(), Sender::body(text, json!({})), Vec::new());
    for paths in paths.chunks(20) {
        http.send(Vec::from_iter(paths.iter().flat_map(|path| Http::encode("POST", path, "", &body))));
        statuses.extend(paths.iter().map(|_| http.response().status));
    }
    statuses
}

fn post_to_each(server: &Server, devices: &[(String, String)], text: &str) -> Vec<u16> {
    post(server, &Vec::from_iter(devices.iter().map(|(_, path)| path.as_str())), text)
}

/// Signs in, and reads mail up to `last`. It acknowledges all before that. `None` if it is told to come back later.
fn collect(server: &Server, token: &str, last: &str) -> Option<Vec<String>> {
    let (mut device, mut texts) = (Device::connect(server, token), Vec::new());
    device.send(json!({"messageType": "registerUA", "data": {"uatoken": token}}));
    while texts.last().is_none_or(|text| text != last) {
        let frame: Value = match device.message() {
            Message::Text(text) => serde_json::from_str(&text).unwrap(),
            other => {
                assert!(
                    matches!(&other, Message::Close(Some(close)) if u16::from(close.code) == 1013),
                    "{other:?}"
                );
                return None;
            }
        };
        if let Some(text) = frame["message"].as_str() {
            if text != last {
                device.ack(&frame);
            }
            texts.push(text.to_owned());
        }
    }
    device.leave();
    Some(texts)
}

fn stop(server: &mut Server) {
    server.signal(Signal::TERM);
    eventually("it has stopped", || server.exit_status().is_some());
    assert!(server.exit_status().unwrap().success());
}

#[test]
fn devices_get_their_mail_from_a_full_disk_even_after_a_restart_and_senders_resume_with_room() {
    let mut server = Server::prepare(Mode::ANY);
    let disk = SmallDisk::under(&server);
    server.configure(SETTINGS);
    server.restart();
    let devices = absent_devices(&server, 200);
    let mut bystander = Device::new(&server);
    for text in ["first", "second"] {
        assert_eq!(post_to_each(&server, &devices, text), [200; 200]);
    }

    // The acks need room that there is not. A device that comes just as that shows has to come again.
    disk.fill();
    for (token, _) in &devices {
        eventually("it has its mail", || collect(&server, token, "second").is_some());
    }
    eventually("the cause is named", || {
        disk.fill();
        let readiness = server.readiness();
        readiness.status == 503 && readiness.text().contains(&format!("{READ_ONLY}: {NO_SPACE}"))
    });
    server.await_log(NO_SPACE);
    assert!(devices.iter().all(|(token, _)| collect(&server, token, "second").is_some()));
    assert_eq!(post_to_each(&server, &devices, "refused"), [503; 200]);
    bystander.expect_nothing();
    drop(bystander);
    stop(&mut server);
    assert!(!server.log().contains("without waiting"));

    disk.fill();
    let copy = server.store_command("copy").args(["store", "copy"]).output().unwrap();
    assert!(String::from_utf8_lossy(&copy.stdout).contains("200 devices"), "{copy:?}");
    disk.fill();
    assert!(
        failure(server.store_command("copy").arg("copy").arg(disk.path.join("other"))).contains(NO_SPACE)
    );

    server.restart();
    // If a start's own few writes fit, only the reserve refuses senders.
    eventually("the cause is named again", || {
        let text = server.readiness().text();
        text.contains(NO_SPACE) || text.contains("limits.disk_reserve")
    });
    for (token, _) in &devices {
        eventually("it has its mail", || collect(&server, token, "second").is_some());
    }
    assert!(!server.log().contains("backup") && !server.log().contains("repair"));

    disk.free();
    Sender::to(&server).send_until_accepted(&devices[0].1, "probe");
    assert_eq!(post_to_each(&server, &devices, "third"), [200; 200]);
    assert_eq!(server.readiness().status, 200);
    server.restart();
    for (token, _) in &devices {
        let texts = collect(&server, token, "third").unwrap();
        assert!(texts.contains(&"second".into()) && !texts.contains(&"refused".into()), "{texts:?}");
    }
}

/// Long enough for an idle store to write a checkpoint, and then to flush.
const IDLE_UNTIL_FLUSH: Duration = Duration::from_secs(3);

const DEVICE_TABLES: &str = "rouse-data/store/keyspaces/1/tables";

/// Each with its size, the smallest first.
fn device_tables(server: &Server) -> BTreeSet<(u64, PathBuf)> {
    let entries = fs::read_dir(server.path(DEVICE_TABLES)).unwrap().flatten();
    entries.filter_map(|entry| Some((entry.metadata().ok()?.len(), entry.path()))).collect()
}

/// Enough mail that the store flushes every keyspace once it is idle. Says how much was accepted.
fn post_ballast(server: &Server, path: &str) -> usize {
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(4000).collect();
    post(server, &[path; 100], &noise).into_iter().filter(|status| *status == 200).count()
}

/// A server whose devices' records are in a table of several blocks.
fn with_devices_in_a_table(count: usize) -> (Server, Vec<(String, String)>) {
    let server = Server::start(Mode::ANY, SETTINGS);
    let devices = absent_devices(&server, count);
    post_ballast(&server, &Device::absent(&server, "ballast").1);
    eventually("the devices are in a table", || {
        device_tables(&server).last().is_some_and(|(size, _)| *size > 8192)
    });
    (server, devices)
}

/// In the first block of the largest table. Gives the end of that file's path.
fn flip_a_bit(server: &Server) -> String {
    let (_, table) = device_tables(server).pop_last().unwrap();
    let mut bytes = fs::read(&table).unwrap();
    bytes[200] ^= 1;
    fs::write(&table, bytes).unwrap();
    table.strip_prefix(server.path("rouse-data")).unwrap().display().to_string()
}

#[track_caller]
fn await_damage_report(server: &Server, table: &str) {
    let names_it =
        |text: &str| text.contains(&format!("{table} is damaged")) && text.contains("rouse store repair");
    eventually("it is ready, and names the file", || {
        let readiness = server.readiness();
        readiness.status == 200 && names_it(&readiness.text()) && names_it(&server.log())
    });
}

#[test]
fn a_flipped_bit_costs_only_the_devices_in_its_block_and_the_file_is_named() {
    let (mut server, devices) = with_devices_in_a_table(length(300, 941));
    stop(&mut server);
    let table = flip_a_bit(&server);
    server.restart();
    post_to_each(&server, &devices, "first");
    await_damage_report(&server, &table);

    let statuses = post_to_each(&server, &devices, "second");
    let refused = statuses.iter().filter(|status| **status != 200).count();
    assert!((1..100).contains(&refused), "{refused} were refused");
    for ((token, _), status) in devices.iter().zip(statuses) {
        assert!([200, 503].contains(&status), "{status}");
        if status == 200 {
            eventually("it has its mail", || collect(&server, token, "second").is_some());
        }
    }
    assert_eq!(server.log().matches("looking for a damaged file").count(), 1);
}

#[test]
fn recovery_writes_over_damaged_records() {
    let (mut server, devices) = with_devices_in_a_table(300);
    stop(&mut server);
    server.restart();
    assert_eq!(post_to_each(&server, &devices, "in a journal"), [200; 300]);
    server.kill();
    flip_a_bit(&server);
    server.restart();
    for (token, _) in &devices {
        eventually("it has its mail", || collect(&server, token, "in a journal").is_some());
    }
}

#[test]
fn mail_is_still_accepted_after_a_compaction_has_met_a_flipped_bit() {
    let (mut server, _) = with_devices_in_a_table(300);
    stop(&mut server);
    let table = flip_a_bit(&server);
    server.restart();
    // No request reads the damaged block: the table's filter says that this device is not there.
    let ((token, path), mut accepted) = (Device::absent(&server, "bystander"), 0);
    let mut post_at = Instant::now();
    eventually("a compaction fails", || {
        if post_at <= Instant::now() {
            accepted += post_ballast(&server, &path);
            post_at = Instant::now() + IDLE_UNTIL_FLUSH;
        }
        server.log().contains(READ_ONLY)
    });
    await_damage_report(&server, &table);

    // It is more than a memtable holds.
    for _ in 0..length(12, 100) {
        assert_eq!(post_ballast(&server, &path), 100);
        accepted += 100;
    }
    assert_eq!(server.log().matches("the store can be written again").count(), 1);

    server.restart();
    await_damage_report(&server, &table);
    Sender::to(&server).send_until_accepted(&path, "last");
    assert!(collect(&server, &token, "last").unwrap().len() > accepted);
}

/// With SIGXFSZ ignored, so that a write past the limit on file size fails as one to a full disk does.
fn on_slow_disk() -> (Server, SlowDisk) {
    let mut server = Server::prepare(Mode::ANY);
    let disk = SlowDisk::new(server.folder.path()).unwrap();
    server.configure(SETTINGS);
    let variables = disk.env().into_iter().map(|(name, value)| format!("{name}='{}'", value.display()));
    server.launch_after(&format!("trap '' XFSZ; export {}", Vec::from_iter(variables).join(" ")));
    (server, disk)
}

/// Leaves a thread in a sync that does not return, and gives the connection of the sender who waits for it.
fn hang_a_sync(server: &Server, disk: &SlowDisk, path: &str) -> Http {
    disk.set(Delays { sync: Delays::HANG, ..Delays::default() });
    let (syncs, mut http) = (disk.counts().syncs, server.http());
    http.send(Http::encode("POST", path, "", Sender::body("unanswered", json!({}))));
    eventually("a sync hangs", || disk.counts().syncs > syncs);
    http
}

#[test]
fn a_stop_does_not_wait_for_ever_on_a_sync_that_hangs() {
    let (mut server, disk) = on_slow_disk();
    let (token, path) = Device::absent(&server, "user");
    Sender::to(&server).send(&path, "accepted");
    drop(hang_a_sync(&server, &disk, &path));
    stop(&mut server);
    assert!(server.log().contains("stopping without waiting longer for the disk"));
    server.restart();
    assert_eq!(Device::returning(&server, &token).take(1), ["accepted"]);
}

#[test]
fn a_thread_that_hangs_holds_up_the_reopening_but_no_device() {
    let (server, disk) = on_slow_disk();
    let devices = absent_devices(&server, 40);
    assert_eq!(post_to_each(&server, &devices, "accepted"), [200; 40]);
    let _sender = hang_a_sync(&server, &disk, &devices[0].1);

    // Another thread's journal then fails, and so does the log.
    let usual = getrlimit(Resource::Fsize);
    prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current: Some(1), ..usual }).unwrap();
    let start_post = |(_, path): &(String, String)| {
        let mut http = server.http();
        http.send(Http::encode("POST", path, "", Sender::body("refused", json!({}))));
        http
    };
    let _senders = Vec::from_iter(devices.iter().map(start_post));
    eventually("it is read-only", || server.readiness().text().contains(READ_ONLY));
    assert!(devices.iter().all(|(token, _)| collect(&server, token, "accepted").is_some()));

    prlimit(Some(server.pid()), Resource::Fsize, usual).unwrap();
    disk.set(Delays::default());
    Sender::to(&server).send_until_accepted(&devices[0].1, "after");
    assert!(collect(&server, &devices[0].0, "after").unwrap().contains(&"accepted".into()));
}
