//! The Channel Service.

mod built_in;
mod client;
mod cluster;
mod library;
mod links;
mod outside;
mod relay;
mod rotation;
mod upgrade;

use std::fmt::Display;

use crate::harness::{Link, Mode, Peer, Server};

/// The `[channel]` table of a node with the services CHAT and GAME. No link is pinged during a test.
fn settings(relays: &[impl Display], routers: &[impl Display]) -> String {
    fn list(peers: &[impl Display]) -> String {
        peers.iter().map(|peer| format!("'{peer}',")).collect()
    }
    format!(
        "[channel]\nservices = ['CHAT', 'GAME']\nlink_timeout = '1h'\ninbound_relays = [{}]\noutbound_routers = [{}]\n",
        list(relays),
        list(routers)
    )
}

/// A node, and the test as its one relay and its one router.
struct Rig {
    server: Server,
    relay: Link,
    router: Link,
    peers: [Peer; 2],
}

impl Rig {
    /// `before` goes at the top of the settings, and `after` into `[channel]`.
    fn start(mode: Mode, before: &str, after: &str) -> Self {
        let peers = [Peer::listen(), Peer::listen()];
        let server = Server::start(mode, &Self::settings(&peers, before, after));
        Self { server, relay: peers[0].link(), router: peers[1].link(), peers }
    }

    fn restart(&mut self, before: &str, after: &str) {
        self.server.configure(&Self::settings(&self.peers, before, after));
        self.server.restart();
        (self.relay, self.router) = (self.peers[0].link(), self.peers[1].link());
    }

    fn settings([relay, router]: &[Peer; 2], before: &str, after: &str) -> String {
        format!("{before}\n{}{after}", settings(&[relay.address], &[router.address]))
    }

    /// Returns once the node has noticed.
    fn lose_relay(&mut self) {
        self.peers[0].set_up(false);
        self.relay.stream.get_ref().tcp().shutdown(std::net::Shutdown::Both).unwrap();
        crate::harness::eventually("the relay is gone", || {
            self.server.metric("links{role=\"inbound\"}") == 0
        });
    }

    fn regain_relay(&mut self) {
        self.peers[0].set_up(true);
        self.relay = self.peers[0].link();
    }
}
