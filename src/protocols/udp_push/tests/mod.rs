//! Tests of the hub, on a simulated network.

mod network;

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;

use self::network::{Network, START, addresses, client};
use super::hosts::DISCOVERED_MAX;
use super::*;

const MULTICAST: &str = "multicast = { enabled = true, ranges = ['10.1.0.0/16'] }\n";
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// Asserts that every user's client was told of the folder once, and nothing else has been sent.
#[track_caller]
fn expect_pushes(network: &mut Network, folder: u32, users: impl IntoIterator<Item = u32>) {
    network.sent_outside.sort();
    let expected: Vec<_> = users.into_iter().map(|user| (client(user), format!("{folder}|"))).collect();
    assert_eq!(std::mem::take(&mut network.sent_outside), expected);
}

#[test]
fn a_registration_lasts_from_its_last_renewal_across_restarts() {
    let mut network = Network::new(1, "");
    assert!(network.register(0, 1) && network.register(0, 2));
    network.advance(HOUR / 2);
    assert!(network.register(0, 2));
    network.restart(0, "");
    for (span, users) in [(HOUR / 2 - SECOND, 1..3), (2 * SECOND, 2..3), (HOUR / 2, 3..3)] {
        network.advance(span);
        network.raise(0, 1, 19, &[1, 2]);
        expect_pushes(&mut network, 1, users);
    }
    assert!(network.nodes[0].records.is_empty());
}

#[test]
fn nothing_is_confirmed_until_it_is_stored() {
    let mut network = Network::new(1, "");
    for (reply, oks) in [(Err(Refusal::DiskLow), 0), (Ok(()), 1)] {
        network.store = None;
        assert!(!network.register(0, 1));
        network.raise(0, 31, 1, &[1]);
        assert!(network.answers.is_empty() && network.sent_outside.is_empty());
        network.store = Some(reply);
        network.settle();
        assert_eq!(
            (network.answers.pop(), network.sent_outside.len()),
            (Some(reply.map_err(RaiseError::Store)), oks)
        );
    }
}

#[test]
fn a_flood_of_registrations_at_a_stuck_store_is_bounded_and_leaves_room_for_events() {
    let mut network = Network::new(1, "");
    network.store = None;
    assert!((0..10_000).all(|user| !network.register(0, user)));
    let refused = network.refused(0, Rejection::Busy);
    assert!(refused > 0);
    network.raise(0, 31, 1, &[1]);
    assert!(network.answers.is_empty());
    assert!((0..40_000).any(|_| {
        network.raise(0, 31, 1, &[1]);
        network.answers.pop() == Some(Err(RaiseError::Busy))
    }));
    network.raise(0, 1, 19, &[1]);
    expect_pushes(&mut network, 1, [1]);
    network.store = Some(Ok(()));
    network.settle();
    assert_eq!(network.sent_outside.len() as u64, 10_000 - refused);
}

#[test]
fn an_event_that_comes_again_while_it_is_sent_keeps_its_record() {
    let mut network = Network::new(1, "");
    let event = || Event::new(31, 1, 1, (0..1000).collect());
    network.raise(0, 31, 1, event().users());
    let hub = &mut network.nodes[0].hub;
    hub.set_time(Now::at(Tick(2000), START + Tick(2000).start()));
    hub.advance();
    assert!(hub.due_delivery.is_some());
    hub.handle_event(event(), Some(()));
    network.tick = Tick(2000);
    network.settle();
    assert_eq!(network.nodes[0].records.len(), 1);
}

#[test]
fn hosts_are_bounded_kept_and_forgotten() {
    let mut network = Network::new(1, MULTICAST);
    for port in 1..=DISCOVERED_MAX + 1 {
        network.send(0, addresses(7)[0], &format!("4|yourserver.tux|{port}"));
    }
    assert_eq!(network.refused(0, Rejection::HostsFull), 1);
    network.restart(0, MULTICAST);
    for (span, hosts) in [(HOUR - SECOND, DISCOVERED_MAX), (2 * SECOND, 0)] {
        network.advance(span);
        network.raise(0, 1, 19, &[1]);
        assert_eq!(
            network.sent_outside.drain(..).filter(|(to, _)| to.ip() == addresses(7)[0].ip()).count(),
            hosts
        );
        assert_eq!(network.nodes[0].records.len(), hosts);
    }
}

#[test]
fn what_new_settings_forbid_is_not_restored() {
    let mut network = Network::new(1, &format!("{MULTICAST}client_ranges = ['10.2.0.0/16']"));
    network.send(0, addresses(7)[0], "4|10.1.0.8|1");
    network.send(0, addresses(7)[0], "2|1|1|10.2.0.1|1001");
    assert_eq!(network.nodes[0].records.len(), 2);
    network.restart(0, "");
    network.raise(0, 1, 19, &[1]);
    assert!(network.sent_outside.is_empty() && network.nodes[0].records.is_empty());
}

#[test]
fn the_stored_form_does_not_change() {
    let mut network = Network::new(1, "");
    assert!(network.register(0, 5));
    let (label, value) = network.nodes[0].records.pop_first().unwrap();
    assert_eq!(value, b"\x01\x00\x05\x01\x0d10.2.0.1:1005\x00\x80\xa0\xf1\xc2\xb1\x34"[..]);
    assert_eq!(label >> 96, 0xb7dd5d3d);
    assert_eq!(network.nodes[0].hub.restore(&[&[2], &value[1..]].concat()), None);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    /// Steps are whole seconds and deadlines are not, so the hub's rounding cannot put one on the other side.
    #[test]
    fn equal_events_merge_for_five_delays_at_most(
        steps in prop::collection::vec((0..2u32, 0..4u32, prop::bool::weighted(0.1)), 1..80),
    ) {
        let (settings, delay) = ("delay = '4100ms'", Duration::from_millis(4100));
        let (mut network, mut waiting) = (Network::new(1, settings), BTreeMap::new());
        prop_assert!(network.register(0, 1));
        for (folder, gap, is_killed) in steps {
            network.raise(0, folder, 1, if gap == 0 { &[2, 1, 1] } else { &[1, 2] });
            let now = network.tick.start();
            let (first, _) = waiting.get(&folder).copied().unwrap_or((now, now));
            waiting.insert(folder, (first, (now + delay).min(first + 5 * delay)));
            if is_killed {
                network.restart(0, settings);
            }
            for _ in 0..gap {
                network.advance(SECOND);
                let due = waiting.extract_if(.., |_, (_, due)| *due <= network.tick.start());
                let due: Vec<_> = due.map(|(folder, _)| (client(1), format!("{folder}|"))).collect();
                network.sent_outside.sort();
                prop_assert_eq!(std::mem::take(&mut network.sent_outside), due);
            }
        }
        prop_assert!(network.stop(0));
        prop_assert_eq!((network.sent_outside.len(), network.nodes[0].records.len()), (waiting.len(), 1));
        prop_assert_eq!(network.nodes[0].hub.event_bytes, 0);
    }

    #[test]
    fn an_event_reaches_each_client_once_however_the_servers_know_each_other(
        distribution in select(&["event", "register"]),
        (configured, multicast) in select(&[
            (0..0, MULTICAST), (0..1, ""), (0..1, MULTICAST), (1..2, MULTICAST), (0..2, ""),
        ]),
        delay in 0..2,
        homes in prop::collection::vec(0..3usize, 1..12),
        events in prop::collection::vec((0..3usize, select(&[1, 19]), select(&[12, 1500u32])), 1..4),
    ) {
        let peers: Vec<_> = (0..3).flat_map(|index| addresses(index)[configured.clone()].to_vec()).collect();
        let peers: Vec<_> = peers.iter().map(SocketAddr::to_string).collect();
        let mut network = Network::new(3, &format!(
            "{multicast}peers = {peers:?}\ndistribution = '{distribution}'\ndelay = '{delay}s'\n\
             client_ranges = ['10.2.0.0/16']"
        ));
        // Spread out, so that a long event has some in each of its packages.
        let users: Vec<u32> = (0..homes.len() as u32).map(|index| index * index * index).collect();
        prop_assert!(users.iter().zip(homes).all(|(user, home)| network.register(home, *user)));
        for (origin, module, count) in events {
            network.raise(origin, 1, module, &Vec::from_iter(0..count));
            network.advance(if module == 19 { Duration::ZERO } else { 3 * SECOND });
            expect_pushes(&mut network, 1, users.iter().copied().filter(|user| *user < count));
            // A repeat within one millisecond is not a copy.
            network.raise(origin, 1, 19, &[0]);
            network.raise(origin, 1, 19, &[0]);
            expect_pushes(&mut network, 1, [0, 0]);
            network.advance(SECOND);
        }
    }

    #[test]
    fn no_package_aims_a_datagram_outside_the_ranges(
        distribution in select(&["event", "register"]),
        packages in prop::collection::vec((
            select(&[
                "10.1.0.9:7", "[::ffff:10.1.0.9]:7", "10.1.0.9:0", "10.2.0.9:7", "10.3.0.9:7", "[fd00::9]:7",
            ]),
            select(&["1|1|1", "2|1|1", "3|1|19|1|1", "4"]),
            select(&[
                "10.1.0.8", "10.2.0.8", "10.3.0.8", "::ffff:10.3.0.8", "::ffff:10.2.0.8", "::10.2.0.8",
                "127.0.0.1", "0.0.0.0", "::", "224.0.0.1", "::ffff:224.0.0.1", "255.255.255.255",
                "localhost", "10.1.0.1",
            ]),
            select(&[0, 7, 44335]),
        ), 1..60),
    ) {
        // Ranges that take in too much must still not let in a group, a broadcast or the wildcard.
        let wide = "'10.1.0.0/16', '224.0.0.0/3', '0.0.0.0', '127.0.0.1'";
        let mut network = Network::new(1, &format!(
            "distribution = '{distribution}'\nclient_ranges = ['10.2.0.0/16']\n\
             multicast = {{ enabled = true, ranges = [{wide}] }}"
        ));
        for (source, start, host, port) in packages {
            let before = network.nodes[0].records.clone();
            network.send(0, source.parse().unwrap(), &format!("{start}|{host}|{port}"));
            if !source.contains("10.1.") && start != "1|1|1" {
                prop_assert!(network.sent_outside.is_empty() && network.nodes[0].records == before);
            }
            network.raise(0, 1, 19, &[1]);
            for (to, _) in network.sent_outside.drain(..) {
                let is_inside = ["10.1.", "10.2."].iter().any(|start| to.to_string().starts_with(start));
                prop_assert!(is_inside && to.port() != 0, "{to}");
            }
        }
    }
}
