//! A consumer that is slow or absent costs only its own events.

use super::consumer::Consumer;
use super::{DURABLE, number, start};
use crate::harness::{Channel, Device, Mode, Sender, Server, eventually};

#[track_caller]
fn expect_delivery(server: &Server) {
    let mut device = Device::new(server);
    Sender::to(server).send(&device.subscribe("unhindered"), "hi");
    assert_eq!(device.take(1), ["hi"]);
}

#[test]
fn past_its_size_a_backlog_loses_its_oldest_and_says_so() {
    let mut server = start("backlog_size = '8KiB'");
    let monitor = server.monitor("DataPoint", DURABLE);
    let mut device = Channel::new(&server);
    device.count(0..500);
    device.subscribe();
    eventually("the backlog is cut", || {
        server.monitor_events("recorded") == 500 && server.metric("monitor_backlog_bytes") <= 8 << 10
    });
    let dropped = server.monitor_events("dropped");
    assert!(dropped > 0);
    server.await_log("monitor.backlog_size");
    assert_eq!(server.log().matches("monitor.backlog_size").count(), 1);

    server.restart();
    assert_eq!(server.field(monitor, "monDroppedEvents"), dropped.to_string());
    let mut consumer = Consumer::of(&mut server, monitor);
    (dropped as usize..500).for_each(|expected| assert_eq!(number(&consumer.event()), expected));
}

#[test]
fn past_its_age_an_event_is_dropped_though_nobody_reads() {
    let server = start("backlog_age = '200ms'");
    let monitor = server.monitor("DataPoint", DURABLE);
    Channel::new(&server).count(0..3);
    server.await_field(monitor, "monDroppedEvents", 3);
    assert_eq!((server.field(monitor, "monWaitingEvents"), server.messages("expired")), ("0".into(), 0));
    server.await_log("monitor.backlog_age");
}

/// For what only the embedded store has.
fn on_files(more: &str) -> Server {
    Server::start(Mode::ANY, &format!("store = 'embedded'\n{}", super::settings(Mode::ANY, more)))
}

#[test]
fn a_consumer_that_does_not_read_holds_up_nobody_with_a_backlog_beyond_the_stores_quota() {
    let mut server = on_files("[limits]\nstore_size = '1MiB'");
    let [stalled, other] =
        [(); 2].map(|()| server.monitor("DataPoint", "monBatchSize=1000 monAutoReplayOnConnect=true"));
    let mut consumers = [stalled, other].map(|monitor| Consumer::of(&mut server, monitor));
    let mut device = Channel::new(&server);
    (0..300).for_each(|number| device.send(&format!("OUT:CHAT:1:{number:010000}")));
    device.subscribe();
    expect_delivery(&server);
    assert!(server.metric("monitor_backlog_bytes") > 2 << 20);

    for consumer in consumers.iter_mut().rev() {
        let mut numbers = Vec::new();
        while numbers.len() < 300 {
            let block = consumer.block();
            assert!(block.document.len() < 530 << 10);
            numbers.extend(block.numbers());
        }
        assert!(numbers.into_iter().eq(0..300));
        expect_delivery(&server);
    }
}

#[test]
fn events_leave_the_last_of_the_disk_to_senders() {
    let volume = rustix::fs::statvfs(std::env::temp_dir()).unwrap();
    let server =
        on_files(&format!("[limits]\ndisk_reserve = {}", volume.f_bavail * volume.f_frsize / 10 * 7));
    let monitor = server.monitor("Subscription", DURABLE);
    expect_delivery(&server);
    assert_eq!(["monWaitingEvents", "monDroppedEvents"].map(|name| server.field(monitor, name)), ["0", "1"]);
    server.await_log("twice limits.disk_reserve");
}
