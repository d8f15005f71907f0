//! Hubs on one fake clock, with a network that loses nothing and a store that can be held up.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::super::*;
use crate::metrics::Metrics;
use crate::model::Timestamp;
use crate::store::Request;

pub const START: Timestamp = Timestamp(1_800_000_000_000);

/// A server has two addresses, and sends from the first.
pub fn addresses(index: usize) -> [SocketAddr; 2] {
    [0, 1].map(|network| SocketAddr::from(([10, 1, network, index as u8 + 1], 44335)))
}

pub fn client(user: u32) -> SocketAddr {
    SocketAddr::from(([10, 2, 0, 1], 1000 + user as u16))
}

pub struct Node {
    pub hub: Hub<()>,
    metrics: Metrics,
    pub records: BTreeMap<u128, Bytes>,
    unwritten: VecDeque<(u128, Option<Bytes>)>,
}

#[derive(Default)]
pub struct Network {
    pub nodes: Vec<Node>,
    pub tick: Tick,
    /// `None` while the store does not answer.
    pub store: Option<Result<(), Refusal>>,
    /// What was sent to anyone but the hubs, with `|` for the separator.
    pub sent_outside: Vec<(SocketAddr, String)>,
    pub answers: Vec<Result<(), RaiseError>>,
}

impl Network {
    pub fn new(count: usize, settings: &str) -> Self {
        let mut network = Self { store: Some(Ok(())), ..Self::default() };
        network.nodes = (0..count).map(|index| network.node(index, settings)).collect();
        network.settle();
        network
    }

    fn now(&self) -> Now {
        Now::at(self.tick, START + self.tick.start())
    }

    fn node(&self, index: usize, settings: &str) -> Node {
        let (own, metrics) = (addresses(index), Metrics::default());
        let identity = Identity { announced: own[0], is_own: Box::new(move |other| own.contains(&other)) };
        let hub = Hub::new(toml::from_str(settings).unwrap(), identity, metrics.add_writer(), self.now());
        Node { hub, metrics, records: BTreeMap::new(), unwritten: VecDeque::new() }
    }

    /// Kills a server, and starts it on what it had stored.
    pub fn restart(&mut self, index: usize, settings: &str) {
        let mut node = Node { records: self.nodes[index].records.clone(), ..self.node(index, settings) };
        node.records.retain(|_, value| node.hub.restore(value).unwrap());
        self.nodes[index] = node;
        self.settle();
    }

    /// Stops a hub, and returns whether it has output everything.
    pub fn stop(&mut self, index: usize) -> bool {
        self.nodes[index].hub.stop();
        self.settle();
        self.nodes[index].hub.is_done()
    }

    pub fn send(&mut self, index: usize, source: SocketAddr, body: &str) {
        let datagram = format!("1337|{}|{body}", body.len()).replace('|', "\x01");
        self.nodes[index].hub.handle_datagram(datagram.as_bytes(), source, ReceivedOn::Listener);
        self.settle();
    }

    /// Registers a user, and returns whether the client got its `OK`.
    pub fn register(&mut self, index: usize, user: u32) -> bool {
        self.send(index, client(user), &format!("1|{user}|1|"));
        self.sent_outside.pop_if(|last| *last == (client(user), "OK|".into())).is_some()
    }

    pub fn raise(&mut self, index: usize, folder: u32, module: u32, users: &[u32]) {
        self.nodes[index].hub.handle_event(Event::new(folder, module, 1, users.into()), Some(()));
        self.settle();
    }

    /// Lets time pass. A hub is advanced only when it has asked to be, as its link would.
    pub fn advance(&mut self, span: Duration) {
        let end = Tick::containing(self.tick.start() + span);
        while self.tick < end {
            self.tick = self.nodes.iter().filter_map(|node| node.hub.next_due()).fold(end, Tick::min);
            self.settle();
        }
    }

    pub fn refused(&self, index: usize, reason: Rejection) -> u64 {
        self.nodes[index].metrics.sum(|all| &all.udp_push.refused[reason as usize])
    }

    pub fn settle(&mut self) {
        let now = self.now();
        for node in &mut self.nodes {
            node.hub.set_time(now);
        }
        let is_quiet = |_| (0..self.nodes.len()).filter(|index| self.turn(*index)).count() == 0;
        assert!((0..10_000).any(is_quiet), "the servers keep each other busy");
    }

    /// Runs one hub for a pass, and returns whether anything happened.
    fn turn(&mut self, index: usize) -> bool {
        let node = &mut self.nodes[index];
        while let Some(reply) = self.store
            && let Some((label, value)) = node.unwritten.pop_front()
        {
            if reply.is_ok() {
                match value {
                    Some(value) => node.records.insert(label, value),
                    None => node.records.remove(&label),
                };
            }
            node.hub.handle_stored(reply);
        }
        node.hub.advance();
        let outputs: Vec<_> = std::iter::from_fn(|| node.hub.poll_output()).collect();
        let is_busy = !outputs.is_empty() || node.hub.next_due().is_some_and(|due| due <= self.tick);
        for output in outputs {
            match output {
                Output::Datagram(to, bytes, _) => self.carry(addresses(index)[0], to, &bytes),
                Output::Store(Request::Put { label, value, .. }) => {
                    self.nodes[index].unwritten.push_back((label, value))
                }
                Output::Store(other) => panic!("{other:?}"),
                Output::Answer((), outcome) => self.answers.push(outcome),
            }
        }
        is_busy
    }

    fn carry(&mut self, source: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        let socket = if to == UdpPush::default().multicast.group.into() {
            ReceivedOn::Group
        } else {
            ReceivedOn::Listener
        };
        let mut has_reached_a_hub = false;
        for (index, node) in self.nodes.iter_mut().enumerate() {
            if socket == ReceivedOn::Group || addresses(index).contains(&to) {
                node.hub.handle_datagram(bytes, source, socket);
                has_reached_a_hub = true;
            }
        }
        if !has_reached_a_hub {
            self.sent_outside.push((to, String::from_utf8_lossy(bytes).replace('\x01', "|")));
        }
    }
}
