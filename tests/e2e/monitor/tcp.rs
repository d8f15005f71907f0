//! The TCP transport's frames, batches and states.

use super::consumer::{Consumer, connect_request, frame};
use super::{DURABLE, PASSWORD, document, number, settings, start};
use crate::harness::{Channel, Mode, Server};

const BOTH: [Mode; 2] = [Mode::ANY, Mode { tls: true, ..Mode::ANY }];

#[test]
fn blocks_go_by_size_and_then_by_time_and_either_form_of_ack_clears_them() {
    for mode in BOTH {
        let mut server = Server::start(mode, &settings(mode, ""));
        let fields = format!("{DURABLE} monBatchSize=3 monBatchDuration=1 monCompression=gzip");
        let monitor = server.monitor("DataPoint[U]", &fields);
        let mut consumer = Consumer::stranger(&mut server);
        connect_request("ops", PASSWORD, monitor).iter().for_each(|byte| _ = consumer.send(&[*byte]));
        assert_eq!(consumer.status(), 200);

        let (mut device, began) = (Channel::new(&server), std::time::Instant::now());
        device.count(0..7);
        for (id, numbers) in [(1, &[0, 1, 2][..]), (2, &[3, 4, 5]), (3, &[6])] {
            let block = consumer.block();
            assert_eq!((block.id, block.encoding, &block.numbers()[..]), (id, [1, 1], numbers));
        }
        assert!(began.elapsed().as_millis() >= 900);
        assert_eq!(server.field(monitor, "monWaitingEvents"), "7");
        consumer.send(&[0, 4, 0, 2, 0, 200]);
        server.await_field(monitor, "monWaitingEvents", 1);
        [1, 9, 3].into_iter().for_each(|block| consumer.ack(block));
        server.await_field(monitor, "monWaitingEvents", 0);
        assert_eq!(["recorded", "sent", "dropped"].map(|outcome| server.monitor_events(outcome)), [7, 7, 0]);
    }
}

#[test]
fn a_refusal_is_a_status_and_a_close() {
    for mode in BOTH {
        let mut server = Server::start(mode, &settings(mode, "http_hosts = ['127.0.0.1']"));
        let monitor = server.monitor("DeviceCore", "");
        let on_http =
            server.monitor("Alarm", &format!("monTransportType=http monTransportUrl={}", server.url()));
        let good = connect_request("ops", PASSWORD, monitor);
        let refusals = [
            (connect_request("ops", "wrong-password", monitor), 403),
            (connect_request("nobody", PASSWORD, 99), 403),
            (connect_request("other", "x", monitor), 400),
            (connect_request("ops", PASSWORD, 99), 400),
            (connect_request("ops", PASSWORD, on_http), 400),
            (frame(1, &[&[0, 2], &good[8..]].concat()), 400),
            (frame(1, &good[6..good.len() - 1]), 400),
            (vec![0, 1, 255, 255, 255, 255], 400),
            (b"GET / HTTP/1.1\r\n\r\n".into(), 400),
        ];
        for (request, status) in &refusals {
            let mut consumer = Consumer::stranger(&mut server);
            assert_eq!(consumer.send(request).status(), *status, "{request:?}");
            consumer.expect_end();
        }
        assert_eq!(server.metric("monitor_refusals_total"), refusals.len() as u64);
        for bad in [good.clone(), frame(4, &[0; 9]), frame(9, &[])] {
            let mut consumer = Consumer::of(&mut server, monitor);
            assert_eq!(consumer.send(&bad).status(), 400);
            consumer.expect_end();
        }
        assert!(!server.log().contains("hunter") && !server.log().contains("wrong-password"));
    }
}

#[test]
fn a_stranger_has_a_time_limit_and_a_consumer_has_none() {
    let mut server = start("[limits]\nsign_in_timeout = '1s'");
    let monitor = server.monitor("DataPoint", "");
    let mut consumer = Consumer::of(&mut server, monitor);
    let mut stranger = Consumer::stranger(&mut server);
    assert_eq!(stranger.send(&[0, 1, 0]).status(), 400);
    stranger.expect_end();
    Channel::new(&server).count(0..1);
    assert_eq!(number(&consumer.event()), 0);
}

#[test]
fn without_replay_only_what_happens_while_it_is_active_is_sent() {
    let mut server = start("");
    let (monitor, mut device) = (server.monitor("DataPoint", "monAckOption=explicit"), Channel::new(&server));
    for round in [0, 2] {
        server.await_field(monitor, "monStatus", "INACTIVE");
        device.count(round..round + 1);
        // A round trip through the store, behind that message.
        device.greet("NOTIFY");
        let mut consumer = Consumer::of(&mut server, monitor);
        assert_eq!(
            (server.field(monitor, "monStatus"), server.metric("monitors{status=\"ACTIVE\"}")),
            ("ACTIVE".into(), 1)
        );
        device.count(round + 1..round + 2);
        let event = consumer.event();
        assert_eq!((number(&event), event.get("replay")), (round + 1, None));
    }
    assert_eq!(server.monitor_events("recorded"), 2);
}

#[test]
fn a_second_connection_takes_over_at_the_first_unacknowledged_event() {
    let mut server = start("");
    let monitor = server.monitor("DataPoint", DURABLE);
    let mut first = Consumer::of(&mut server, monitor);
    Channel::new(&server).count(0..3);
    let blocks = [(); 3].map(|()| first.block());
    first.ack(blocks[0].id);
    let mut second = Consumer::of(&mut server, monitor);
    first.expect_end();
    assert_eq!([(); 2].map(|()| number(&second.event())), [1, 2]);
    assert_eq!(server.field(monitor, "monStatus"), "ACTIVE");

    second.send(&[0, 4, 0, 1, 0, 200]).send(&frame(4, &[0, 2, 1, 244])).expect_end();
    assert_eq!(number(&Consumer::of(&mut server, monitor).event()), 2);
}

#[test]
fn a_change_restarts_the_monitor_and_a_deletion_ends_it() {
    let mut server = start("");
    let (monitor, mut device) = (server.monitor("DataPoint", DURABLE), Channel::new(&server));
    let (path, mut consumer) = (format!("Monitor/{monitor}"), Consumer::of(&mut server, monitor));
    assert_eq!(server.ws("PUT", &path, &document("monBatchSize=0")).status, 400);
    device.count(0..1);
    consumer.event();
    assert_eq!(server.ws("PUT", &path, &document("monFormatType=xml")).status, 200);
    consumer.expect_end();
    assert_eq!(server.field(monitor, "monStatus"), "SUSPENDED");

    let mut consumer = Consumer::of(&mut server, monitor);
    assert!(String::from_utf8(consumer.block().document).unwrap().contains(" replay=\"true\"><DataPoint>"));
    assert_eq!(server.ws("DELETE", &path, "").status, 200);
    consumer.expect_end();
    assert_eq!(server.metric("monitor_backlog_bytes"), 0);
}
