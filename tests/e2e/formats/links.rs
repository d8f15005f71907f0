//! Replays the conversations on the Channel Service's links that `tests/fixtures/links-*.txt` hold.

use std::collections::HashMap;
use std::fs;
use std::io::BufReader;
use std::net::TcpListener;

use serde_json::Value;

use crate::harness::{Channel, Link, Mode, PATIENCE, Server, eventually, fixtures};
use crate::secrets::secrets;

/// One line of a conversation, from the side of a peer that the test plays.
struct Step {
    peer: String,
    is_sent: bool,
    text: String,
}

impl Step {
    fn play_on(&self, link: &mut Link) {
        if self.is_sent {
            link.send_text(&format!("{}\n", self.text));
        } else {
            // The order of an object's members is no part of the format.
            assert_eq!(link.line(), serde_json::from_str::<Value>(&self.text).unwrap(), "to {}", self.peer);
        }
    }
}

fn conversation(file: &str) -> Vec<Step> {
    let text = fs::read_to_string(fixtures::path(file)).unwrap();
    let step = |line: &str| {
        let (peer, rest) = line.split_once(' ').unwrap();
        let (direction, text) = rest.trim_start().split_once(' ').unwrap();
        Step { peer: peer.into(), is_sent: direction == ">", text: text.into() }
    };
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(step).collect()
}

fn accept(listener: &TcpListener) -> Link {
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    eventually("the node dials", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let (socket, _) = accepted.unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.set_nodelay(true)).unwrap();
    Link { stream: BufReader::new(Box::new(socket)), hello: Value::Null }
}

#[test]
fn a_node_speaks_version_1() {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [relay, router] = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
    let mut node = Server::prepare(Mode::ANY);
    node.configure(&format!(
        "{}[channel]\nnode = 'push-1'\ntoken = 'shared'\nservices = ['CHAT']\nlink_timeout = '1h'\n\
         inbound_relays = ['{relay}']\noutbound_routers = ['{router}']",
        secrets("21")
    ));
    node.spawn(node.command());
    let [mut relay, mut router] = listeners.each_ref().map(accept);
    let mut device = None;
    for step in conversation("links-1-node.txt") {
        match step.peer.as_str() {
            "relay" => step.play_on(&mut relay),
            "router" => step.play_on(&mut router),
            "device" => {
                let channel = device.get_or_insert_with(|| {
                    node.await_listener();
                    Channel::connect(&node)
                });
                if step.text == "(close)" {
                    device.take().unwrap().leave();
                } else if step.is_sent {
                    channel.send(&step.text);
                } else {
                    assert_eq!(channel.text(), step.text);
                }
            }
            other => panic!("there is no peer {other}"),
        }
    }
}

#[test]
fn a_relay_speaks_version_1() {
    let mut relay = Server::prepare(Mode::ANY);
    relay.relay("channel.token = 'shared'");
    let mut links = HashMap::new();
    for step in conversation("links-1-relay.txt") {
        step.play_on(links.entry(step.peer.clone()).or_insert_with(|| Link::to(&relay)));
    }
}
