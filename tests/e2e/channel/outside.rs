//! Outside services' messages, with the test as the node's relay and router.

use std::collections::HashSet;

use serde_json::json;

use super::{Rig, settings};
use crate::harness::{Channel, Device, Mode, Peer, Server, eventually, numbered};

in_every_mode! {
    messages_go_both_ways_unchanged,
    a_device_that_does_not_read_is_closed_and_every_message_is_reported,
    the_kernel_closes_a_socket_whose_output_goes_unanswered,
}

const AWKWARD: &str = "a:b::c\n{\"type\":\"ping\"}\r\n\\ \u{0} é 🔔";

fn messages_go_both_ways_unchanged(mode: Mode) {
    let Rig { server, mut relay, mut router, peers: _peers } = Rig::start(mode, "", "");
    let mut channel = Channel::new(&server);
    let device = channel.id.clone();
    for (service, seq, body) in [("CHAT", 1, AWKWARD), ("GAME", 1, "its own count"), ("CHAT", 2, "")] {
        channel.send(&format!("OUT:{service}:m\"{seq}:{body}"));
        let expected = json!({"type": "message", "seq": seq, "device": device, "service": service, "id": format!("m\"{seq}"), "body": body});
        assert_eq!(relay.line(), expected);
    }
    channel.expect_nothing();
    for unknown in ["NOBODY", "chat"] {
        assert_eq!(channel.call(&format!("OUT:{unknown}:m9:x")), format!("OUT:{unknown}:m9:NACK"));
    }

    let report = |seq, id, status| json!({"type": "report", "seq": seq, "device": device, "service": "CHAT", "id": id, "status": status});
    router.deliver(&device.to_uppercase().replace('-', ""), "d1", AWKWARD);
    assert_eq!(channel.text(), format!("INC:CHAT:{AWKWARD}"));
    assert_eq!(relay.line(), report(3, "d1", "delivered"));

    // A router cannot speak for a built-in service.
    router.send(json!({"type": "deliver", "device": device, "service": "WEBPUSH", "id": "d", "body": "{}"}));
    eventually("it is dropped", || server.messages("dropped") == 1);
    channel.expect_nothing();

    let credentials = channel.leave();
    router.deliver(&device, "d2", "not stored");
    assert_eq!(relay.line(), report(4, "d2", "not_connected"));
    Channel::returning(&server, &credentials).expect_nothing();
    assert_eq!(
        ["relayed", "not_relayed", "forwarded", "not_connected"].map(|outcome| server.messages(outcome)),
        [3, 2, 1, 1]
    );
}

#[test]
fn a_full_spool_gives_nacks_for_its_own_service_until_a_relay_acknowledges() {
    let Rig { server, mut relay, mut router, peers: _peers } = Rig::start(Mode::ANY, "", "spool = '10KiB'");
    let mut channel = Channel::new(&server);
    (0..20).for_each(|number| channel.send(&format!("OUT:CHAT:{number}:{}", "x".repeat(900))));
    let lines: Vec<_> = (0..10).map(|_| relay.line()).collect();
    assert_eq!(lines.iter().map(|line| line["id"].as_str().unwrap()).collect::<Vec<_>>(), numbered(0..10));
    (10..20).for_each(|number| assert_eq!(channel.text(), format!("OUT:CHAT:{number}:NACK")));

    // One device in a thousand shares the flooder's bucket.
    let is_taken = |mut other: Channel| {
        other.send("OUT:CHAT:modest:unaffected");
        other.call("PING") == "PONG"
    };
    assert!((0..3).any(|_| is_taken(Channel::new(&server))));
    assert_eq!(relay.line()["id"], "modest");
    channel.send("OUT:GAME:g:unaffected");
    assert_eq!(relay.line()["id"], "g");
    router.deliver(&channel.id, "d", "reports have room of their own");
    assert_eq!(relay.line()["status"], "delivered");
    channel.text();

    relay.ack(&lines[4]);
    relay.expect_nothing();
    channel.send("OUT:CHAT:again:x");
    assert_eq!(relay.line()["id"], "again");
}

#[test]
fn what_a_broken_link_left_unacknowledged_goes_to_another_relay() {
    let [first, second, router] = [(); 3].map(|()| Peer::listen());
    second.set_up(false);
    let server = Server::start(Mode::ANY, &settings(&[first.address, second.address], &[router.address]));
    let mut broken = first.link();
    second.set_up(true);
    let mut spare = second.link();
    let mut channel = Channel::new(&server);
    (0..5).for_each(|number| channel.send(&format!("OUT:CHAT:{number}:x")));
    let lines: Vec<_> = (0..5).map(|_| broken.line()).collect();
    broken.ack(&lines[1]);
    broken.expect_nothing();
    spare.expect_nothing();

    first.set_up(false);
    drop(broken);
    assert_eq!([spare.line(), spare.line(), spare.line()], lines[2..]);
    spare.ack(&lines[4]);
    eventually("the spool is empty", || server.metric("spooled_bytes") == 0);
}

#[test]
fn nothing_from_a_router_is_delivered_while_no_relay_is_connected() {
    let mut rig = Rig::start(Mode::ANY, "", "spool = '10KiB'");
    let mut channel = Channel::new(&rig.server);
    rig.router.line();
    rig.lose_relay();
    rig.router.deliver(&channel.id, "0", "0");
    rig.router.expect_nothing();
    channel.send("OUT:CHAT:m1:spooled meanwhile");
    channel.greet("NOTIFY");
    channel.expect_nothing();

    // What waits is bounded, and a router that goes on sending is still read.
    (1..100).for_each(|number| rig.router.deliver(&channel.id, &number.to_string(), &number.to_string()));
    rig.server.await_log("dropping messages from CHAT");
    rig.router.deliver(&channel.id, "100", "dropped");
    rig.router.expect_nothing();
    let kept = 101 - rig.server.messages("dropped") as usize;
    assert!((50..=100).contains(&kept), "{kept}");
    channel.expect_nothing();

    rig.regain_relay();
    assert_eq!(rig.relay.line()["id"], "m1");
    for number in 0..kept {
        let report = rig.relay.line();
        rig.relay.ack(&report);
        assert_eq!(
            (channel.text(), &report["id"]),
            (format!("INC:CHAT:{number}"), &json!(number.to_string()))
        );
    }
    channel.expect_nothing();
}

#[test]
fn every_router_gets_the_list_of_channel_devices_and_then_its_changes() {
    let [relay, early, late] = [(); 3].map(|()| Peer::listen());
    late.set_up(false);
    // So that one shard's slots take more than one batch.
    let server =
        Server::with_shards(Mode::ANY, 1, &settings(&[relay.address], &[early.address, late.address]));
    let _bare = Device::new(&server);
    let mut channels: Vec<_> = (0..600).map(|_| Channel::new(&server)).collect();
    late.set_up(true);

    let mut routers = [early.link(), late.link()];
    for router in &mut routers {
        let mut missing: HashSet<_> = channels.iter().map(|channel| channel.id.as_str()).collect();
        while !missing.is_empty() {
            let line = router.line();
            assert_eq!(line["type"], "connected");
            assert!(
                line["devices"].as_array().unwrap().iter().all(|id| missing.remove(id.as_str().unwrap()))
            );
        }
    }
    let replacement = Channel::returning(&server, &channels[0].credentials());
    let vanished = channels.pop().unwrap().id;
    for router in &mut routers {
        assert_eq!(router.line(), json!({"type": "disconnected", "devices": [replacement.id]}));
        assert_eq!(router.line(), json!({"type": "connected", "devices": [replacement.id]}));
        assert_eq!(router.line(), json!({"type": "disconnected", "devices": [vanished]}));
    }
}

/// A channel with a small receive buffer, which the test then does not read.
fn stalled(server: &Server, interval: u32) -> Channel {
    Channel::over(Device::over(server.connect_with(Some(4096), rustls::DEFAULT_VERSIONS), ""))
        .helo(interval)
        .renew("")
}

fn a_device_that_does_not_read_is_closed_and_every_message_is_reported(mode: Mode) {
    let Rig { server, mut relay, mut router, peers: _peers } =
        Rig::start(mode, "limits.channel_unsent = '64KiB'", "");
    let (slow, mut bystander) = (stalled(&server, 3600), Channel::new(&server));
    (0..100).for_each(|number| router.deliver(&slow.id, &number.to_string(), &"x".repeat(8000)));
    router.deliver(&bystander.id, "100", "unaffected");
    assert_eq!(bystander.text(), "INC:CHAT:unaffected");

    let mut reports: Vec<_> = (0..=100).map(|_| relay.line()).collect();
    reports.sort_by_key(|report| report["id"].as_str().unwrap().parse::<usize>().unwrap());
    assert_eq!(
        reports.iter().map(|report| report["id"].as_str().unwrap()).collect::<Vec<_>>(),
        numbered(0..101)
    );
    let delivered = reports.iter().take_while(|report| report["status"] == "delivered").count();
    assert!(
        delivered < 20 && reports[delivered..100].iter().all(|report| report["status"] == "not_connected")
    );
    assert_eq!(server.metric("closes_total{reason=\"too_slow\"}"), 1);
}

fn the_kernel_closes_a_socket_whose_output_goes_unanswered(mode: Mode) {
    let Rig { server, mut router, relay: _relay, peers: _peers } =
        Rig::start(mode, "limits.send_timeout = '1s'", "");
    let channel = stalled(&server, 3600);
    assert_eq!(router.line()["type"], "connected");
    router.deliver(&channel.id, "d", &"x".repeat(100_000));
    assert_eq!(router.line(), json!({"type": "disconnected", "devices": [channel.id]}));
}

#[test]
fn a_device_whose_input_waits_behind_its_output_is_not_taken_for_silent() {
    let Rig { server, mut relay, mut router, peers: _peers } = Rig::start(Mode::ANY, "", "");
    let mut slow = stalled(&server, 2);
    router.deliver(&slow.id, "d", &"x".repeat(500_000));
    eventually("its output waits", || server.metric("buffered_bytes") > 400_000);
    slow.send("OUT:CHAT:m1:said meanwhile");
    let mut later = Channel::connect(&server).helo(3).renew("");
    assert_eq!(later.expect_close().0, 1001);
    slow.text();
    assert_eq!([&relay.line()["id"], &relay.line()["id"]], ["d", "m1"]);
}
