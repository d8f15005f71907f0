//! Real nodes and real relays, with the test as the service.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;

use super::settings;
use crate::harness::{Channel, Link, Mode, Server, eventually};
use crate::sleep::{self, Radio};

fn relays<const N: usize>() -> [Server; N] {
    [(); N].map(|()| {
        let mut relay = Server::prepare(Mode::ANY);
        relay.relay("");
        relay
    })
}

/// Returns once it is linked to every relay.
fn node(relays: &[Server], before: &str, after: &str) -> Server {
    let addresses: Vec<_> = relays.iter().map(|relay| relay.address).collect();
    let node = Server::start(Mode::ANY, &format!("{before}\n{}{after}", settings(&addresses, &addresses)));
    let links = |role| node.metric(&format!("links{{role=\"{role}\"}}")) as usize;
    eventually("it has every link", || ["inbound", "outbound"].map(links) == [relays.len(); 2]);
    node
}

/// Sends a message from the device, and has the service answer it.
#[track_caller]
fn converse(channel: &mut Channel, service: &mut Link) {
    channel.send("OUT:CHAT:question:ping?");
    let line = service.line();
    assert_eq!((&line["device"], &line["body"]), (&json!(channel.id), &json!("ping?")));
    service.deliver(&channel.id, "answer", "pong!");
    assert_eq!(channel.text(), "INC:CHAT:pong!");
    let report = service.line();
    assert_eq!((&report["id"], &report["status"]), (&json!("answer"), &json!("delivered")));
    service.ack(&report);
}

#[test]
fn a_service_needs_one_connection_to_either_relay() {
    let relays = relays::<2>();
    let nodes = [node(&relays, "", ""), node(&relays, "", "")];
    for relay in relays.iter().cycle().take(4) {
        let mut service = Link::service(relay, "CHAT");
        nodes.iter().for_each(|node| converse(&mut Channel::new(node), &mut service));
        eventually("all is acknowledged", || nodes.iter().all(|node| node.metric("spooled_bytes") == 0));
    }
}

#[test]
fn lines_follow_a_service_to_another_relay_and_none_is_left_behind() {
    let relays = relays::<2>();
    let node = node(&relays, "", "");
    let mut channel = Channel::new(&node);
    let mut service = Link::service(&relays[0], "CHAT");
    channel.send("OUT:CHAT:m1:x");
    assert_eq!(service.line()["id"], "m1");
    drop(service);
    let mut service = Link::service(&relays[1], "CHAT");
    let line = service.line();
    assert_eq!(line["id"], "m1");
    service.ack(&line);
    eventually("nobody holds it", || {
        relays.iter().chain([&node]).all(|each| each.metric("spooled_bytes") == 0)
    });
    Link::service(&relays[0], "CHAT").expect_nothing();
}

#[test]
fn killing_one_relay_under_load_loses_nothing_and_killing_both_gives_nacks() {
    const EACH: usize = 5000;
    let mut relays = relays::<2>();
    let nodes = [node(&relays, "", "spool = '4MiB'"), node(&relays, "", "spool = '4MiB'")];
    let mut channels = [0, 0, 1, 1].map(|index| Channel::new(&nodes[index]));
    let (got, first_relays) = (Mutex::new(HashSet::new()), AtomicUsize::new(0));
    let serve = |mut service: Link, is_first: bool| {
        while let Some(line) = service.try_line() {
            got.lock().unwrap().insert((line["device"].to_string(), line["id"].to_string()));
            // It stops acknowledging, so that lines are surely in flight when this relay dies.
            if !is_first || first_relays.fetch_add(1, Ordering::SeqCst) < EACH / 2 {
                service.ack(&line);
            }
        }
    };
    std::thread::scope(|scope| {
        let first = Link::service(&relays[0], "CHAT");
        scope.spawn(|| serve(first, true));
        let sending = channels.each_mut().map(|channel| {
            scope.spawn(|| {
                (0..EACH).for_each(|number| channel.send(&format!("OUT:CHAT:{number}:under load")));
                channel.expect_nothing();
            })
        });
        eventually("the load is under way", || first_relays.load(Ordering::SeqCst) >= EACH);
        let second = Link::service(&relays[1], "CHAT");
        scope.spawn(|| serve(second, false));
        relays[0].kill();
        sending.into_iter().for_each(|thread| thread.join().unwrap());
        eventually("every message has come", || got.lock().unwrap().len() == 4 * EACH);
        eventually("all is acknowledged", || nodes.iter().all(|node| node.metric("spooled_bytes") == 0));
        relays[1].kill();
    });

    let channel = &mut channels[0];
    (0..600).for_each(|number| channel.send(&format!("OUT:CHAT:{number}:{}", "x".repeat(8000))));
    let first_nack = channel.text();
    let spooled: usize = first_nack.split(':').nth(2).unwrap().parse().unwrap();
    assert!((500..524).contains(&spooled), "{first_nack}");
    (spooled + 1..600).for_each(|number| assert_eq!(channel.text(), format!("OUT:CHAT:{number}:NACK")));
    channels.iter_mut().for_each(Channel::expect_nothing);

    relays[0].relay("");
    let mut service = Link::service(&relays[0], "CHAT");
    for number in 0..spooled {
        let line = service.line();
        assert_eq!(line["id"], number.to_string());
        service.ack(&line);
    }
    eventually("all is acknowledged", || nodes[0].metric("spooled_bytes") == 0);
    eventually("it knows every device", || relays[0].metric("devices_connected") == 4);
    channels.iter_mut().for_each(|channel| converse(channel, &mut service));
}

#[test]
fn a_message_for_a_sleeping_device_wakes_it_through_the_relay() {
    let relays = relays::<1>();
    let nodes = [node(&relays, "", ""), node(&relays, &sleep::settings("'1m'"), "")];
    let (radio, mut channel) = (Radio::on("127.0.0.1"), Channel::new(&nodes[1]));
    channel.ask("NOTIFY", json!({"messageType": "registerUA", "data": radio.offer("7")}));
    assert_eq!(channel.expect_close().0, 4774);
    eventually("the relay has heard", || relays[0].metric("devices_connected") == 0);
    let mut service = Link::service(&relays[0], "CHAT");
    service.deliver(&channel.id, "d1", "x");
    assert_eq!(service.line()["status"], "not_connected");
    radio.expect_datagram();
    service.expect_nothing();
}

#[test]
fn links_can_be_tls_and_need_the_token() {
    let mut relay = Server::prepare(Mode { tls: true, ..Mode::ANY });
    relay.relay("channel.token = 'hunter2'");
    let peers = [format!("tls://{}", relay.address)];
    let mut node = Server::prepare(Mode::ANY);
    for (rest, cause) in
        [("token = 'hunter2'", "certificate"), ("token = 'hunter3'\nca = 'cert.pem'", "check channel.token")]
    {
        node.configure(&(settings(&peers, &peers) + rest));
        node.spawn(node.command());
        node.await_log(cause);
        node.kill();
    }
    relay.await_log("a wrong token");

    node.configure(&(settings(&peers, &peers) + "token = 'hunter2'\nca = 'cert.pem'"));
    node.restart();
    let mut service = Link::join(&relay, json!({"role": "service", "service": "CHAT", "token": "hunter2"}));
    converse(&mut Channel::new(&node), &mut service);
}

#[test]
fn a_stopping_node_waits_for_a_service_that_is_away() {
    let relays = relays::<1>();
    let mut node = node(&relays, "", "");
    let mut channel = Channel::new(&node);
    channel.send("OUT:CHAT:m1:last words");
    channel.leave();
    node.signal(rustix::process::Signal::TERM);
    node.await_log("waiting for a relay to take");
    let mut service = Link::service(&relays[0], "CHAT");
    let line = service.line();
    service.ack(&line);
    eventually("the node exits", || node.exit_status().is_some_and(|status| status.success()));
    assert!(line["id"] == "m1" && !node.log().contains("lost"));
}
