//! `kill -9` at random moments: in the first start, under load, and in recovery.

use std::process::Stdio;
use std::sync::atomic::AtomicUsize;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::durability::post_until_killed;
use crate::harness::{Device, Mode, Sender, Server, length};

const SETTINGS: &str =
    "store = 'embedded'\n[limits]\nsubscription_messages = 1000000\ndevice_messages = 1000000";

/// With small caches, so that checkpoints are under way at many of the kills.
fn configure(server: &Server) {
    let (threads, memory) = (fastrand::u8(1..=3), fastrand::choice(["256KiB", "0"]).unwrap());
    server.configure(&format!("threads = {threads}\nembedded.memory = '{memory}'\n{SETTINGS}"));
}

/// Starts it, and says how long that took.
fn timed_start(server: &mut Server) -> Duration {
    configure(server);
    let began = Instant::now();
    server.restart();
    began.elapsed()
}

pub fn kill_while_starting(server: &mut Server, a_start: Duration) {
    server.adopt(server.command().stderr(Stdio::null()).spawn().unwrap());
    sleep(a_start.mul_f64(fastrand::f64()));
    assert_eq!(server.exit_status(), None, "it could not start");
    server.kill();
}

#[test]
fn a_first_start_may_be_killed_at_any_moment() {
    let mut a_start = Duration::ZERO;
    for _ in 0..length(12, 300) {
        let mut server = Server::prepare(Mode::ANY);
        server.configure(SETTINGS);
        kill_while_starting(&mut server, a_start);
        a_start = a_start.max(timed_start(&mut server)).min(Duration::from_millis(200));
        Device::new(&server).subscribe("user");
    }
}

#[test]
fn nothing_accepted_is_lost_whenever_it_is_killed() {
    let mut server = Server::start(Mode::ANY, SETTINGS);
    let (token, path) = Device::absent(&server, "user");
    let (mut a_start, accepted) = (Duration::ZERO, AtomicUsize::new(0));
    for round in 1..=length(4, 100) as u64 {
        // Several lives leave their mail behind, before the device comes for it.
        let lives = [0, 1, 2].map(|life| {
            let (http, first) = (server.http(), (3 * round + life) * 1_000_000);
            let last = std::thread::scope(|scope| {
                let sender = scope.spawn(|| post_until_killed(http, &path, first, &accepted));
                sleep(Duration::from_millis(fastrand::u64(..700)));
                server.kill();
                sender.join().unwrap()
            });
            (0..2).for_each(|_| kill_while_starting(&mut server, a_start));
            a_start = timed_start(&mut server);
            first..last.map_or(first, |last| last + 1)
        });

        Sender::to(&server).send(&path, "end");
        let mut device = Device::returning(&server, &token);
        let mut next_id = || {
            let notification = device.frame();
            device.ack(&notification);
            notification["id"].as_u64()
        };
        let ids: Vec<_> = std::iter::from_fn(&mut next_id).collect();
        assert!(ids.is_sorted_by(|one, next| one < next), "out of order, or twice");
        assert!(
            lives.into_iter().flatten().all(|id| ids.binary_search(&id).is_ok()),
            "accepted mail was lost"
        );
        // A synced write, behind which the acks are on disk too.
        device.subscribe("sync");
    }
    println!("{accepted:?} messages were accepted");
}
