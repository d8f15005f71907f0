//! Registering, merging, and what outlasts the process.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::{Node, Socket};
use crate::harness::{Mode, Server, eventually};

#[test]
fn the_newest_registration_gets_mail_at_once_even_after_a_kill() {
    let mut node = Node::start("");
    let (old, new, stranger) =
        (Socket::registered(&node, 1234), Socket::on("127.0.0.2"), Socket::on("127.0.0.1"));
    stranger.send(&node, "1|1234|1");
    new.send_whole(&node, "1337|12|1|1234|5678|");
    assert_eq!([stranger.read(&node), new.read(&node)], ["OK|", "OK|"]);
    node.restart("");
    assert_eq!(node.metric("registrations"), 2);
    node.raise(1, 19, &[1234, 1234, 9]);
    assert_eq!(new.read(&node), "1|");
    [old, new, stranger].iter().for_each(|client| client.expect_nothing(&node));
}

#[test]
fn a_registration_outlasts_an_upgrade_and_one_that_comes_during_it_is_answered() {
    let server = Server::upgradable(Mode::ANY, "[udp_push]\nlisten = '127.0.0.1:0'");
    let mut node = Node { udp: server.logged_address("UDP push on udp://").unwrap(), server };
    let early = Socket::registered(&node, 1);
    node.server.signal(Signal::USR2);
    let mut count = 1;
    while !node.server.log().contains("upgraded: ") {
        count += 1;
        Socket::registered(&node, count);
    }
    node.server.follow_successor(&node.server.log());
    node.await_metric("registrations", count.into());
    node.raise(1, 19, &[1]);
    assert_eq!(early.read(&node), "1|");
}

#[test]
fn one_socket_serves_both_families() {
    let mut node = Node::on("[::ffff:127.0.0.1]:0", "");
    assert!(node.udp.is_ipv4());
    node.udp = "[::]:0".parse().unwrap();
    node.restart("client_ranges = ['127.0.0.0/8', '::1']");
    for ip in ["127.0.0.1", "::1"] {
        node.udp.set_ip(ip.parse().unwrap());
        let client = Socket::on(ip);
        client.register(&node, 1);
        node.raise(1, 19, &[1]);
        assert_eq!(client.read(&node), "1|");
    }
}

#[test]
fn equal_events_wait_and_merge() {
    let node = Node::start("delay = '300ms'");
    let (client, start) = (Socket::registered(&node, 7), Instant::now());
    node.raise(31, 1, &[7, 8]);
    assert_eq!(client.read(&node), "31|");
    assert!(start.elapsed() >= Duration::from_millis(300));

    eventually("repeats that never pause have merged, and yet gone out", || {
        node.raise(32, 1, &[8, 7]);
        node.metric("events_merged_total") > 0 && node.metric("sent_total{kind=\"push\"}") > 1
    });
    assert_eq!(client.read(&node), "32|");
}

#[test]
fn a_waiting_event_is_sent_on_sigterm_and_kept_through_sigkill() {
    let mut node = Node::start("delay = '1h'");
    let client = Socket::registered(&node, 7);
    (0..3).for_each(|_| node.raise(31, 1, &[7]));
    node.restart("delay = '1h'");
    assert_eq!(node.metric("events_waiting"), 1);
    client.expect_nothing(&node);

    node.server.signal(Signal::TERM);
    assert_eq!(client.read(&node), "31|");
    eventually("it exits", || node.server.exit_status().is_some_and(|status| status.success()));
    node.restart("delay = '1h'");
    assert_eq!(node.metric("events_waiting"), 0);
    client.expect_nothing(&node);
}

#[test]
fn registrations_are_bounded_and_expire() {
    let mut node = Node::start("registrations = 1");
    let (first, second) = (Socket::registered(&node, 1), Socket::on("127.0.0.1"));
    second.send(&node, "1|2|5678");
    node.await_refused("registrations_full", 1);
    first.register(&node, 1);

    node.restart("registrations = 1\nregistration_ttl = '500ms'");
    node.await_metric("registrations", 0);
    second.register(&node, 2);
    node.await_metric("registrations", 0);
    node.raise(1, 19, &[1, 2]);
    assert_eq!(node.metric("sent_total{kind=\"push\"}"), 0);
}

#[test]
fn a_bad_datagram_is_counted_and_gets_no_reply() {
    let node = Node::start("");
    let (client, long) = (Socket::on("127.0.0.1"), format!("{:2049}", "1337|5|1|2|3"));
    let bad = [
        "",
        "OK|",
        "31|",
        "1337|99|1|2|3",
        "1337|5|9|2|3",
        "1337|5|1|x|3",
        "1337|99999999999999999999|1",
        &long,
    ];
    bad.iter().for_each(|datagram| client.send_whole(&node, datagram));
    node.await_refused("malformed", bad.len() as u64);
    client.send_whole(&node, &long[..2048]);
    assert_eq!(client.read(&node), "OK|");
    assert_eq!(node.metric("sent_total{kind=\"ok\"}"), 1);
}

#[test]
fn a_port_in_use_is_one_line_that_names_the_setting() {
    let (taken, server) = (Socket::on("127.0.0.1"), Server::prepare(Mode::ANY));
    server.configure(&format!("[udp_push]\nlisten = '{}'", taken.address));
    let output = server.command().output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(error.lines().last().unwrap().contains("set udp_push.listen"), "{error}");
}
