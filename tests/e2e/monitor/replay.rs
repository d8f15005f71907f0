//! Resuming after the consumer or the server has gone.

use std::ops::Range;
use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

use super::consumer::Consumer;
use super::{DURABLE, number, settings, start};
use crate::harness::{Channel, Device, Mode, Server, eventually};

/// Checks that the next blocks have these events, one each, and acknowledges now and then up to `last_ack`.
/// The connection began with the event `first`.
#[track_caller]
fn follow(consumer: &mut Consumer, first: usize, numbers: Range<usize>, last_ack: usize, is_replay: bool) {
    for expected in numbers {
        let block = consumer.block();
        // Parsing so many would take longer than all the rest.
        let text = str::from_utf8(&block.document).unwrap();
        assert!(text.contains(&format!("\"data\":\"{expected}\"")), "expected {expected}: {text}");
        assert_eq!((block.id, text.contains("\"replay\":true")), ((expected - first + 1) as u16, is_replay));
        if expected == last_ack || expected < last_ack && expected % 1000 == 999 {
            consumer.ack(block.id);
        }
    }
}

#[test]
fn a_long_run_resumes_at_the_first_unacknowledged_event_after_a_disconnect_and_a_kill() {
    const ALL: usize = 67_000;
    let mut server = start("");
    let monitor = server.monitor("DataPoint", DURABLE);
    let mut consumer = Consumer::of(&mut server, monitor);
    let mut device = Channel::new(&server);
    std::thread::scope(|scope| {
        scope.spawn(|| device.count(0..ALL));
        // The last ack covers blocks on both sides of the wrap.
        follow(&mut consumer, 0, 0..65_700, 65_599, false);
    });
    server.await_field(monitor, "monWaitingEvents", ALL - 65_600);
    drop(consumer);
    server.await_field(monitor, "monStatus", "SUSPENDED");

    let mut consumer = Consumer::of(&mut server, monitor);
    follow(&mut consumer, 65_600, 65_600..66_300, 66_199, true);
    server.await_field(monitor, "monWaitingEvents", ALL - 66_200);
    // A synced write, behind which the ack is on disk too.
    Device::absent(&server, "anyone");
    server.restart();

    Channel::new(&server).count(ALL..ALL + 1);
    server.await_field(monitor, "monWaitingEvents", ALL + 1 - 66_200);
    let mut consumer = Consumer::of(&mut server, monitor);
    follow(&mut consumer, 66_200, 66_200..ALL + 1, 0, true);
    Channel::new(&server).count(ALL + 1..ALL + 2);
    follow(&mut consumer, 66_200, ALL + 1..ALL + 2, ALL + 1, false);
    server.await_field(monitor, "monWaitingEvents", 0);
    assert_eq!(server.field(monitor, "monDroppedEvents"), "0");
}

#[test]
fn an_ack_counts_though_the_consumer_hangs_up_right_behind_it() {
    let mut server = start("");
    let monitor = server.monitor("DataPoint", DURABLE);
    Channel::new(&server).count(0..2000);
    for expected in 0..10 {
        let mut consumer = Consumer::of(&mut server, monitor);
        assert_eq!(number(&consumer.event()), expected);
        consumer.ack(1);
    }
}

#[test]
fn with_acks_off_what_was_written_is_not_replayed() {
    let mut server = start("");
    let (monitor, mut device) =
        (server.monitor("DataPoint", "monAutoReplayOnConnect=true"), Channel::new(&server));
    let mut consumer = Consumer::of(&mut server, monitor);
    // Such a monitor ignores acks, whatever they say.
    consumer.send(&[0, 4, 0, 1, 1, 244]);
    device.count(0..1);
    assert_eq!(number(&consumer.event()), 0);
    drop(consumer);
    server.await_field(monitor, "monStatus", "SUSPENDED");
    device.count(1..2);
    assert_eq!(number(&Consumer::of(&mut server, monitor).event()), 1);
}

#[test]
fn a_consumer_outlasts_a_write_error_and_hears_only_what_is_on_disk() {
    let mut server = Server::prepare(Mode::ANY);
    server.configure(&settings(Mode::ANY, ""));
    // With SIGXFSZ ignored, a write past the limit on file size fails as one to a full disk does.
    let (mut shell, rouse) = (Command::new("/bin/sh"), server.command());
    shell.args(["-c", "trap '' XFSZ; exec \"$@\"", "sh"]).current_dir(server.folder.path());
    shell.arg(rouse.get_program()).args(rouse.get_args());
    server.launch(shell);
    let (monitor, mut device) = (server.monitor("DataPoint", ""), Channel::new(&server));
    let mut consumer = Consumer::of(&mut server, monitor);
    device.count(0..500);
    (0..500).for_each(|expected| assert_eq!(number(&consumer.event()), expected));

    let usual = getrlimit(Resource::Fsize);
    prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current: Some(8192), ..usual }).unwrap();
    device.count(500..501);
    server.await_log("the store is read-only");
    eventually("monitors can be read", || server.ws("GET", "Monitor", "").status == 200);
    assert_eq!(server.monitor_events("sent"), 500);
    prlimit(Some(server.pid()), Resource::Fsize, usual).unwrap();
    server.await_log("the store is open again");
    device.count(501..502);
    // The write that failed may have reached the disk after all.
    assert!((0..2).any(|_| number(&consumer.event()) == 501));
}
