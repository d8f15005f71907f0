//! The connections that are closed politely, and the ports that they come back to.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use rustix::process::Signal;
use serde_json::json;

use crate::gcm::{self, Ccs};
use crate::harness::{Channel, Mode, Server, eventually};

#[test]
fn an_xmpp_sender_is_told_to_move_and_gets_what_it_had_not_acknowledged() {
    let mut server = Server::upgradable(Mode::ANY, &gcm::settings(""));
    let (mut channel, mut ccs) = (Channel::new(&server), Ccs::new(&server, "123"));
    let id = gcm::register(&mut channel, "123", "app");
    channel.tell("GCM", json!({"messageType": "upstream", "registration_id": id, "message_id": "up"}));
    assert_eq!(ccs.message()["message_id"], "up");

    server.upgrade();
    assert!(ccs.rest().contains("CONNECTION_DRAINING"));
    let mut ccs = Ccs::new(&server, "123");
    assert_eq!(ccs.message()["message_id"], "up");
    let answer = ccs.tell(json!({"to": id, "message_id": "down", "data": {"n": "after"}})).message();
    assert_eq!(answer["message_type"], "ack");
    assert_eq!(gcm::receive_all(&mut channel, 1), ["after"]);
}

#[test]
fn the_admin_port_is_ready_throughout() {
    let mut server = Server::upgradable(Mode::ANY, "");
    let mut upgrade = server.tool(&["upgrade"]).stdout(std::process::Stdio::piped()).spawn().unwrap();
    while upgrade.try_wait().unwrap().is_none() {
        assert_eq!(server.readiness().status, 200);
    }
    server.follow_successor(&String::from_utf8(upgrade.wait_with_output().unwrap().stdout).unwrap());
    assert_eq!(server.readiness().status, 200);
}

#[test]
fn silent_callers_on_the_control_socket_hold_nothing_up() {
    let mut server = Server::upgradable(Mode::ANY, "store = 'embedded'");
    let folder = server.path("rouse-data").metadata().unwrap();
    let name =
        SocketAddr::from_abstract_name(format!("rouse/data/{}-{}", folder.dev(), folder.ino())).unwrap();
    let mut callers = Vec::new();
    eventually("it has its socket", || UnixStream::connect_addr(&name).is_ok());
    callers.resize_with(30, || UnixStream::connect_addr(&name).unwrap());
    server.signal(Signal::USR2);
    server.await_log("upgraded: ");
    server.follow_successor(&server.log());
}
