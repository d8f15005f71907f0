//! A disk that is slow, or that hangs.

use std::fs;
use std::io::ErrorKind;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rouse_loadtest::disk::{Delays, SlowDisk};
use serde_json::{Value, json};
use tungstenite::Message;

use super::{absent_browser, greeting, holds, push};
use crate::harness::{Browser, Channel, Device, Http, Mode, Server, eventually, length, numbered};

const HUNG_SYNCS: Delays = Delays { sync: Delays::HANG, read: Duration::ZERO, write_bytes_per_second: None };
const HUNG_READS: Delays = Delays { read: Delays::HANG, sync: Duration::ZERO, write_bytes_per_second: None };

/// Without a cache of blocks, a small store needs the disk as often as a large one.
const SETTINGS: &str = "store = 'embedded'\nembedded.cache = '1KiB'\nlimits.store_timeout = '10s'\n";

struct Slowed {
    server: Server,
    disk: SlowDisk,
}

impl Slowed {
    fn start(settings: &str) -> Self {
        Self::with_shards(3, settings)
    }

    fn with_shards(shards: usize, settings: &str) -> Self {
        let mut server = Server::prepare(Mode::ANY);
        server.configure(&format!("{SETTINGS}{settings}"));
        let (disk, mut command) = (SlowDisk::new(server.folder.path()).unwrap(), server.command());
        command.args(["--shards", &shards.to_string()]).envs(disk.env());
        server.launch(command);
        Self { server, disk }
    }

    /// Stores browsers that each have a message waiting, which only the tables know of. Gives their uaids.
    fn store_browsers(&self, count: usize) -> Vec<String> {
        let server = &self.server;
        let (uaids, paths): (Vec<_>, Vec<_>) = (0..count).map(|_| absent_browser(server)).unzip();
        let mut sender = server.http();
        for paths in paths.chunks(100) {
            paths.iter().for_each(|path| _ = sender.send(push(path, &"w".repeat(500))));
            paths.iter().for_each(|_| assert_eq!(sender.response().status, 201));
        }
        eventually("a sign-in needs the disk", || {
            // An idle store moves its records to tables only once it has enough of them.
            let request = push(&absent_browser(server).1, &"f".repeat(500));
            sender.send(request.repeat(200));
            (0..200).for_each(|_| assert_eq!(sender.response().status, 201));
            std::thread::sleep(Duration::from_millis(2500));
            let before = self.disk.counts().reads;
            Browser::returning(server, &uaids[count - 1]).leave();
            self.disk.counts().reads > before && has_table_of_devices(server)
        });
        uaids
    }
}

fn has_table_of_devices(server: &Server) -> bool {
    fs::read_dir(server.path("rouse-data/store/keyspaces/1/tables")).unwrap().next().is_some()
}

fn closes(server: &Server, reason: &str) -> u64 {
    server.metric(&format!("closes_total{{reason=\"{reason}\"}}"))
}

/// A browser that gives up on an attempt after a while, as real ones do, and then tries again.
struct Returner<'a> {
    uaid: &'a str,
    attempt: Option<Device>,
    next_attempt_at: Instant,
}

impl Returner<'_> {
    const PATIENCE: Duration = Duration::from_secs(5);

    /// Says whether it has signed in.
    fn step(&mut self, server: &Server) -> bool {
        // It reads first, since this one thread may have been slower than the server.
        match self.attempt.as_mut().map(|device| device.socket.read()) {
            Some(Ok(Message::Text(text))) => {
                assert_eq!(serde_json::from_str::<Value>(&text).unwrap()["uaid"], self.uaid);
                return true;
            }
            Some(Ok(Message::Close(frame))) => {
                assert_eq!(u16::from(frame.unwrap().code), 1013);
                self.attempt = None;
            }
            Some(Err(tungstenite::Error::Io(error))) if error.kind() == ErrorKind::WouldBlock => {}
            None => {}
            other => panic!("{other:?}"),
        }
        if Instant::now() >= self.next_attempt_at {
            let device = self.attempt.insert(greeting(server, self.uaid));
            device.socket.get_ref().tcp().set_nonblocking(true).unwrap();
            self.next_attempt_at = Instant::now() + Self::PATIENCE;
        }
        false
    }
}

#[test]
fn browsers_that_return_all_at_once_sign_in_at_the_pace_of_a_slow_disk() {
    let slowed = Slowed::start("");
    let uaids = slowed.store_browsers(length(500, 5000));
    let Slowed { server, disk } = &slowed;
    // It changes with the tables that there are, so it is taken both before and after.
    let reads_alone = || {
        let (before, sample) = (disk.counts().reads, uaids.iter().step_by(uaids.len() / 20));
        sample.for_each(|uaid| _ = Browser::returning(server, uaid).leave());
        (disk.counts().reads - before) as f64 / 20.0
    };
    let reads_each = reads_alone();

    // Either way the disk has several times as much to do as a browser waits for.
    disk.set(Delays { read: Duration::from_millis(length(40, 10) as u64), ..Delays::default() });
    let (before, began) = (disk.counts().reads, Instant::now());
    let returner = |uaid| Returner { uaid, attempt: None, next_attempt_at: began };
    let mut left = Vec::from_iter(uaids.iter().map(String::as_str).map(returner));
    let mut was_behind = false;
    while !left.is_empty() {
        let count = left.len();
        eventually("another browser signs in", || {
            left.retain_mut(|returner| !returner.step(server));
            was_behind |=
                holds(server, "behind") && server.readiness().text().contains("the store is behind");
            left.len() < count
        });
    }
    let (reads, took) = ((disk.counts().reads - before) as f64, began.elapsed());
    disk.set(Delays::default());
    let needed = reads_each.max(reads_alone()) * uaids.len() as f64;
    println!("{} signed in within {took:.1?}, for {reads} reads", uaids.len());
    assert!(reads < 2.0 * needed, "{reads} reads, where {needed} would do");
    assert_eq!(closes(server, "sign_in_timeout"), 0);
    assert!(was_behind && closes(server, "store_behind") > 0, "the disk was not the bottleneck");
    server.await_log("the store has caught up");
}

#[test]
fn senders_that_hang_up_on_hung_syncs_leave_no_sockets_and_bounded_memory() {
    let Slowed { server, disk } = Slowed::start("limits.store_queue = '4MiB'\nembedded.memory = '6MiB'");
    let paths = Vec::from_iter((0..30).map(|_| absent_browser(&server).1));
    let (body, senders) = ("x".repeat(4000), length(9000, 48_000));
    server.forget_peak_memory();
    let resident = server.memory("VmRSS");

    disk.set(HUNG_SYNCS);
    for (number, path) in paths.iter().cycle().take(senders).enumerate() {
        server.http().send(push(path, &body));
        if number % 500 == 0 {
            assert!(server.metric("store_queue_bytes") <= 4 << 20);
            // Only this test's own pace could leave so many sockets unread.
            eventually("the server has kept up", || server.metric("connections") < 3000);
        }
    }
    eventually("every socket has been freed", || server.metric("connections") == 0);
    let growth = server.memory("VmHWM") - resident;
    println!("{senders} senders cost {} KiB", growth >> 10);
    assert!(growth < 24 << 20, "{growth} bytes more, for {} sent", senders * body.len());

    eventually("it is not ready", || server.readiness().status == 503);
    assert!(server.readiness().text().contains("disk has stopped finishing writes"));
    assert!(holds(&server, "stalled") && server.metric("store_up") == 0);
    server.await_log("disk has stopped finishing writes");
    eventually("the public port says so too", || {
        server.http().request("GET", "/readyz", "", "").status == 503
    });
    let refusal = server.http().push(&paths[0], "", "late");
    assert_eq!((refusal.status, refusal.header("Retry-After")), (503, Some("10")));
    let mut newcomer = Browser::new(&server);

    disk.set(Delays::default());
    eventually("it is ready again", || server.readiness().status == 200);
    server.await_log("the disk is answering again");
    eventually("the budget is free", || server.metric("store_queue_bytes") == 0);
    let path = newcomer.register(1, None);
    newcomer.expect_push(&server, &path, "after");
}

#[test]
fn devices_collect_their_mail_while_syncs_hang_with_pushes_waiting() {
    // One shard, so that the mail that waits is in the very partition that must serve the devices.
    let slowed = Slowed::with_shards(1, "");
    let Slowed { server, disk } = &slowed;
    let ((uaid, path), (_, flooded)) = (absent_browser(server), absent_browser(server));
    server.http().push_all(&path, "", &["first", "second"]);
    let credentials = Channel::new(server).leave();

    disk.set(HUNG_SYNCS);
    let mut senders = Vec::from_iter((0..10).map(|_| server.http()));
    for sender in &mut senders {
        sender.send(push(&flooded, &"x".repeat(4000)).repeat(100));
    }
    eventually("pushes wait for room", || server.metric("queue_depth{queue=\"store\"}") > 500);
    let mut browser = Browser::returning(server, &uaid);
    assert_eq!(browser.take(2), ["first", "second"]);
    Channel::returning(server, &credentials).greet("WEBPUSH");

    // No sender is left waiting, and the acks have counted though they are on no disk.
    for sender in &mut senders {
        (0..100).for_each(|_| assert_eq!(sender.response().status, 503));
    }
    let mut browser = Browser::returning(server, &browser.leave());
    assert_eq!(server.http().push(&path, "TTL: 0\r\n", "live").status, 201);
    assert_eq!(browser.take(1), ["live"]);
    assert_eq!(browser.call("register", json!({"channelID": Browser::channel(2)}))["status"], 503);
    assert_eq!(closes(server, "sign_in_timeout"), 0);
}

#[test]
fn browsers_that_hang_up_on_hung_reads_leave_nothing_behind() {
    let slowed = Slowed::start("limits.sign_in_timeout = '2s'");
    let uaids = slowed.store_browsers(500);
    let Slowed { server, disk } = &slowed;

    disk.set(HUNG_READS);
    let mut patient = greeting(server, &uaids[0]);
    let greet_and_hang_up = |count| {
        uaids.iter().cycle().take(count).for_each(|uaid| drop(greeting(server, uaid)));
    };
    greet_and_hang_up(1000);
    // Its sign-in has had longer than its time, but that is not its fault.
    assert_eq!(patient.expect_close(), 1013);
    drop(patient);
    eventually("it is not ready", || server.readiness().text().contains("disk has stopped finishing reads"));
    eventually("every socket has been freed", || server.metric("connections") == 0);
    assert_eq!(closes(server, "sign_in_timeout"), 0);

    // Only what the hung readers have been given stays.
    let kept = || (server.metric("queue_depth{queue=\"store\"}"), server.metric("store_queue_bytes"));
    eventually("what waited has been dropped", || kept().0 < 500);
    let before = kept();
    greet_and_hang_up(length(3000, 100_000));
    eventually("every socket has been freed", || server.metric("connections") == 0);
    // The store's own sweeps add one every few seconds.
    eventually("nothing more is kept", || kept().0 <= before.0 + 100 && kept().1 <= before.1);

    disk.set(Delays::default());
    eventually("nothing is kept", || kept() == (0, 0));
    assert_eq!(Browser::returning(server, &uaids[0]).take(1)[0].len(), 500);
}

#[test]
fn a_sender_that_floods_one_url_on_a_slow_disk_gets_nobody_else_refused() {
    let Slowed { server, disk } = Slowed::start("limits.store_queue = '16MiB'");
    let (mut bystander, (_, flooded)) = (Browser::new(&server), absent_browser(&server));
    // One for each of several devices, so that some share a partition with the flooded one.
    let paths =
        Vec::from_iter((0..8).map(|_| absent_browser(&server).1).chain([bystander.register(1, None)]));
    disk.set(Delays { write_bytes_per_second: Some(1 << 20), ..Delays::default() });
    let request =
        Http::encode("POST", &flooded, "TTL: 60\r\nTopic: a\r\nContent-Encoding: aes128gcm\r\n", [0; 4000]);
    let is_over = AtomicBool::new(false);
    let flood = || {
        let mut sender = server.http();
        while !is_over.load(Relaxed) {
            sender.send(request.repeat(100));
            (0..100).for_each(|_| assert!([201, 503].contains(&sender.response().status)));
            // Refusals come at once, and would have it take the other tests' CPU.
            std::thread::sleep(Duration::from_millis(500));
        }
    };
    let statuses = std::thread::scope(|scope| {
        (0..16).for_each(|_| _ = scope.spawn(flood));
        let outcome = scope.spawn(|| {
            eventually("the flood is refused in part", || holds(&server, "behind"));
            Vec::from_iter(paths.iter().map(|path| server.http().push(path, "", "mine").status))
        });
        let outcome = outcome.join();
        is_over.store(true, Relaxed);
        outcome.unwrap()
    });
    assert_eq!(statuses, [201; 9]);
    assert_eq!(bystander.take(1), ["mine"]);
}

#[test]
fn an_ack_that_names_several_ids_causes_no_sync() {
    let Slowed { server, disk } = Slowed::start("");
    let mut browser = Browser::new(&server);
    let path = browser.register(1, None);
    server.http().push_all(&path, "", &numbered(0..200));
    let updates = Vec::from_iter((0..200).map(|_| {
        let notification = browser.frame();
        json!({"channelID": notification["channelID"], "version": notification["version"]})
    }));

    // Were each answered only after a sync, the first would be the last to be read.
    disk.set(HUNG_SYNCS);
    let before = disk.counts().syncs;
    for pair in updates.chunks(2).chain(updates.chunks(2)) {
        browser.send(json!({"messageType": "ack", "updates": pair}));
    }
    eventually("all are acknowledged", || server.messages("acknowledged") == 200);
    browser.leave();
    // Each of the three partitions may have begun a checkpoint meanwhile.
    assert!(disk.counts().syncs - before <= 6);
}

#[test]
fn a_device_that_floods_acks_behind_a_hung_read_holds_up_nobody_else() {
    let slowed = Slowed::with_shards(1, "");
    let uaids = slowed.store_browsers(500);
    let Slowed { server, disk } = &slowed;
    let mut flooder = Browser::returning(server, &uaids[0]);
    let notification = flooder.frame();
    let waiting = || server.metric("queue_depth{queue=\"store\"}");
    // An idle store forgets the flooder.
    eventually("an ack waits for a read", || {
        disk.set(Delays::default());
        std::thread::sleep(Duration::from_millis(1500));
        disk.set(HUNG_READS);
        flooder.ack(&json!({"version": "1"}));
        std::thread::sleep(Duration::from_millis(200));
        waiting() > 0
    });

    (0..20_000).for_each(|_| flooder.ack(&notification));
    assert_eq!(flooder.call("ping", json!({})), json!({}));
    assert!(waiting() < 100);
    // A new browser needs no read, unless the Bloom filter of devices takes its id for a stored one's. That befalls one
    // id in a hundred, so there are three.
    let mut newcomers = [(); 3].map(|()| greeting(server, ""));
    for newcomer in &newcomers {
        newcomer.socket.get_ref().tcp().set_nonblocking(true).unwrap();
    }
    eventually("a new browser has signed in", || {
        newcomers
            .iter_mut()
            .any(|it| matches!(it.socket.read(), Ok(Message::Text(text)) if text.contains("uaid")))
    });
    disk.set(Delays::default());
    eventually("the ack has counted", || server.messages("acknowledged") == 1);
}
