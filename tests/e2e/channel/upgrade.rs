//! An open channel and its outside services, through a handover.

use serde_json::json;

use super::Rig;
use crate::harness::{Channel, Mode, Peer, Server};

#[test]
fn a_channel_stays_open_and_what_no_relay_had_acknowledged_is_sent_again() {
    let peers = [Peer::listen(), Peer::listen()];
    let mut server = Server::upgradable(Mode::ANY, &Rig::settings(&peers, "", ""));
    let [mut old_relay, _old_router] = peers.each_ref().map(Peer::link);
    let mut channel = Channel::new(&server);
    ["acknowledged", "unacknowledged"].iter().for_each(|id| channel.send(&format!("OUT:CHAT:{id}:body")));
    let lines = [old_relay.line(), old_relay.line()];
    old_relay.ack(&lines[0]);
    old_relay.expect_nothing();

    // A service's number changes with the list, and its name does not.
    server.configure(&Rig::settings(&peers, "", "").replace("['CHAT', 'GAME']", "['A', 'GAME', 'CHAT']"));
    server.upgrade();
    let [mut relay, mut router] = peers.each_ref().map(Peer::link);
    channel.send("OUT:CHAT:later:body");
    for id in ["unacknowledged", "later"] {
        let line = relay.line();
        assert_eq!(json!([line["service"], line["id"], line["device"]]), json!(["CHAT", id, channel.id]));
    }
    router.deliver(&channel.id, "d", "from outside");
    assert_eq!(channel.text(), "INC:CHAT:from outside");
    assert_eq!(relay.line()["status"], "delivered");
}

#[test]
fn a_node_that_has_a_relay_is_not_replaced_by_one_that_has_none() {
    let peers = [Peer::listen(), Peer::listen()];
    let server = Server::upgradable(Mode::ANY, &Rig::settings(&peers, "upgrade.start_timeout = '4s'", ""));
    let [mut relay, _router] = peers.each_ref().map(Peer::link);
    let mut channel = Channel::new(&server);
    peers[0].set_up(false);
    let error = server.fail_to_upgrade(1);
    assert!(error.contains("channel.inbound_relays") || error.contains("upgrade.start_timeout"), "{error}");
    channel.send("OUT:CHAT:m:body");
    assert_eq!(relay.line()["id"], "m");
}
