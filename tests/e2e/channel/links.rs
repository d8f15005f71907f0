//! How a node makes, keeps and drops its links.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use super::{Rig, settings};
use crate::commands::failure;
use crate::harness::{Channel, Device, Mode, Peer, Sender, Server, eventually};

#[test]
fn a_node_takes_no_client_until_it_has_a_peer_of_each_kind() {
    let (relay, router) = (Peer::listen(), Peer::listen());
    router.set_up(false);
    let mut server = Server::prepare(Mode::ANY);
    server.configure(&(settings(&[relay.address], &[router.address]) + "node = 'n1'\ntoken = 'hunter2'"));
    server.spawn(server.command());
    let link = relay.link();
    let hello = |role| json!({"type": "hello", "version": 1, "node": "n1", "role": role, "token": "hunter2", "hints": true});
    assert_eq!(link.hello, hello("inbound"));
    eventually("it says what it waits for", || {
        let ready = server.admin().request("GET", "/readyz", "", "");
        ready.status == 503 && ready.text().contains("channel.outbound_routers")
    });
    server.await_log("cannot link to the outbound router");
    assert!(!server.log().contains("listening on"));

    router.set_up(true);
    let other = router.link();
    assert_eq!(other.hello, hello("outbound"));
    server.await_listener();
    Channel::new(&server);
    assert_eq!(server.admin().request("GET", "/readyz", "", "").status, 200);
    assert!(!server.log().contains("hunter2"));
}

#[test]
fn a_node_that_is_waiting_for_its_peers_can_be_stopped() {
    let peer = Peer::listen();
    peer.set_up(false);
    let mut server = Server::start(Mode::ANY, "");
    // Broadcasts that are still going out at the restart fill the inboxes of shards that are not yet running.
    let paths: Vec<_> = (0..200).map(|_| Device::absent(&server, "everyone").1).collect();
    Sender::to(&server).post_all(&paths[0], vec![Sender::body("x", json!({})); 100]);
    server.kill();
    server.configure(&settings(&[peer.address], &[peer.address]));
    server.spawn(server.command());
    server.await_log("cannot link to");
    server.signal(Signal::TERM);
    eventually("the server exits", || server.exit_status().is_some_and(|status| status.success()));
}

#[test]
fn a_peer_that_stops_answering_pings_is_dialled_again() {
    let (relay, router) = (Peer::listen(), Peer::listen());
    let server =
        Server::start(Mode::ANY, &settings(&[relay.address], &[router.address]).replace("'1h'", "'2s'"));
    let mut link = relay.link();
    for _ in 0..4 {
        assert_eq!(link.line(), json!({"type": "ping"}));
        link.send(json!({"type": "pong"}));
    }
    link.expect_end();
    server.await_log(&format!("{} has ended: no answer to a ping", relay.address));
    assert_eq!(relay.link().line(), json!({"type": "ping"}));
}

#[test]
fn a_peer_that_was_not_pinged_during_a_stall_keeps_its_link() {
    let (relay, router) = (Peer::listen(), Peer::listen());
    let server =
        Server::start(Mode::ANY, &settings(&[relay.address], &[router.address]).replace("'1h'", "'3s'"));
    let mut link = relay.link();
    server.signal(Signal::STOP);
    std::thread::sleep(std::time::Duration::from_secs(4));
    server.signal(Signal::CONT);
    for _ in 0..2 {
        assert_eq!(link.line(), json!({"type": "ping"}));
        link.send(json!({"type": "pong"}));
    }
}

#[test]
fn unknown_types_and_fields_are_ignored_however_the_line_is_split() {
    let mut rig = Rig::start(Mode::ANY, "", "");
    let mut channel = Channel::new(&rig.server);
    let deliver = json!({"type": "deliver", "device": channel.id, "service": "CHAT", "id": 7, "body": "é", "new": [{}]});
    let text = format!("{{\"type\":\"future\",\"seq\":\"x\"}}\n\n{deliver}\r\n");
    text.bytes().for_each(|byte| rig.router.stream.get_mut().write_all(&[byte]).unwrap());
    assert_eq!(channel.text(), "INC:CHAT:é");
    assert_eq!(rig.relay.line()["id"], "7");
}

#[test]
fn a_bad_line_closes_its_link_alone_and_the_log_names_the_cause() {
    let mut rig = Rig::start(Mode::ANY, "limits.link_line = '100KiB'", "");
    let mut channel = Channel::new(&rig.server);
    let deliver = |field: &str, value: serde_json::Value| {
        let mut line =
            json!({"type": "deliver", "device": channel.id, "service": "CHAT", "id": "d", "body": ""});
        line[field] = value;
        format!("{line}\n")
    };
    let of_routers = [
        ("hunter2\n".to_owned(), "not one JSON object"),
        ("{\"kind\":\"hunter2\"}\n".into(), "no type"),
        (deliver("device", "hunter2".into()), "device must be a device id"),
        (deliver("body", json!({})), "body must be a string"),
        (deliver("id", "x".repeat(257).into()), "id must be 256 bytes at most"),
        (deliver("service", json!(null)), "names no service"),
        ("x".repeat(200_000), "limits.link_line"),
    ];
    for (line, cause) in of_routers {
        rig.router.send_text(&line);
        rig.router.expect_end();
        rig.server.await_log(cause);
        rig.router = rig.peers[1].link();
        assert_eq!(rig.router.line(), json!({"type": "connected", "devices": [channel.id]}));
        rig.relay.expect_nothing();
    }
    channel.send("OUT:CHAT:m1:kept throughout");
    for (seq, cause) in [(json!(2), "seq has not been sent"), (json!(-1), "seq must be a whole number")] {
        assert_eq!(rig.relay.line()["id"], "m1");
        rig.relay.ack(&json!({"service": "CHAT", "seq": seq}));
        rig.relay.expect_end();
        rig.server.await_log(cause);
        rig.relay = rig.peers[0].link();
    }
    assert_eq!(rig.relay.line()["id"], "m1");
    channel.expect_nothing();
    assert!(!rig.server.log().contains("hunter2"));
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let server = Server::prepare(Mode::ANY);
    let peers = "inbound_relays = '127.0.0.1:1'\noutbound_routers = ";
    for (command, settings, named) in [
        ("serve", "[channel]\nservices = ['WEBPUSH']".to_owned(), "built-in"),
        ("serve", "[channel]\nservices = ['A:B']".into(), "channel.services"),
        ("serve", "[channel]\nservices = ['A', 'A']".into(), "twice"),
        ("serve", "[channel]\ninbound_relays = ['127.0.0.1:1']".into(), "outbound_routers"),
        ("serve", format!("[channel]\n{peers}['127.0.0.1']"), "host:port"),
        ("serve", format!("[channel]\n{peers}['router.invalid:1']"), "channel.token"),
        ("serve", format!("limits.link_line = 1000\n[channel]\n{peers}['127.0.0.1:1']"), "limits.link_line"),
        ("serve", "[channel]\nmax_ping_interval = '30d'".into(), "max_ping_interval"),
        ("relay", "relay.listen = '0.0.0.0:0'".into(), "channel.token"),
        ("relay", "relay.listen = []".into(), "relay.listen"),
        ("relay", "relay.tls_listen = '127.0.0.1:0'".into(), "tls.cert"),
    ] {
        fs::write(server.path("bad.toml"), &settings).unwrap();
        let error =
            failure(crate::harness::rouse(server.folder.path()).args([command, "--config", "bad.toml"]));
        assert!(error.contains(named), "{settings}: {error}");
    }
}
