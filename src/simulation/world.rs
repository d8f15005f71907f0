//! One run: a storm of faults, a calm, and an audit.

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::agent::Agent;
use super::audit::{Audit, Seen, Totals};
use super::device::Device;
use super::greedy::Greedy;
use super::host::{EPOCH, Host};
use super::node::Node;
use super::sender::Sender;
use super::storage::{DiskState, Storage};
use super::{STEP, every, one_in, seeds};
use crate::config::Settings;
use crate::store::embedded::simulated::Disk;
use crate::store::redis::simulated::Servers;

const STORM: Duration = Duration::from_secs(30);

/// How long a calm world has to come right.
const PATIENCE: Duration = Duration::from_secs(90);

/// An agent may have backed off for minutes.
const PATIENCE_WITH_AGENTS: Duration = Duration::from_secs(600);

/// What a client can see of the world in a step.
pub struct Scene<'a> {
    pub now: Duration,
    pub is_stormy: bool,
    nodes: &'a [Node],
    pub audit: &'a mut Audit,
}

impl Scene<'_> {
    /// As a load balancer would.
    pub fn choose_node(&self) -> &Node {
        let ready = Vec::from_iter(self.nodes.iter().filter(|node| node.store.is_open()));
        fastrand::choice(ready).unwrap_or(&self.nodes[0])
    }

    pub fn trace(&self, what: fmt::Arguments) {
        trace(self.now, what);
    }
}

fn trace(now: Duration, what: fmt::Arguments) {
    static IS_ONE_SEED: LazyLock<bool> = LazyLock::new(|| seeds().count() == 1);
    if *IS_ONE_SEED {
        println!("{now:.2?} {what}");
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Deployment {
    /// One node with the embedded store.
    Single,
    /// Two or three nodes that share a Redis Cluster.
    Cluster,
}

pub struct World {
    now: Duration,
    pub is_stormy: bool,
    settings: Arc<Settings>,
    storage: Storage,
    /// The nodes of a cluster have the same wrong calendar, and Redis has the right one.
    host: Host,
    pub nodes: Vec<Node>,
    pub devices: Vec<Device>,
    agents: Vec<Agent>,
    pub senders: Vec<Sender>,
    pub greedy: Option<Greedy>,
    pub audit: Audit,
    /// The mean seconds between crashes, between faults of the storage, and between steps of the calendar.
    crash_every: f32,
    fail_every: f32,
    step_every: f32,
    /// The same between spells of a slow or hung disk.
    slow_every: f32,
}

/// Short limits, so that a storm meets them all. The retries outlast it.
pub fn settings(deployment: Deployment, has_small_mailboxes: bool) -> Settings {
    let mailbox = if has_small_mailboxes { 20 } else { 100_000 };
    let buffers = if one_in(4) { "48KiB" } else { "64MiB" };
    let queue = if one_in(4) { "64KiB" } else { "64MiB" };
    let memory = fastrand::choice(["16KiB", "128KiB", "8MiB"]).unwrap();
    let retries = vec!["2s"; 60];
    let store = if deployment == Deployment::Cluster { "redis+cluster://simulated" } else { "embedded" };
    let replicas = fastrand::u8(..2);
    let text = format!(
        r#"
        store = "{store}"
        redis = {{ lease = "4s", timeout = "2s", replicas = {replicas} }}
        embedded.memory = "{memory}"
        gcm.senders = [{{ id = "simulated", api_key = "simulated" }}]
        [limits]
        subscription_messages = {mailbox}
        device_messages = 100000
        buffer_memory = "{buffers}"
        store_queue = "{queue}"
        store_timeout = "4s"
        request_timeout = "3s"
        sign_in_timeout = "3s"
        keep_alive = "4s"
        silence = "8s"
        ping_timeout = "2s"
        [wakeup]
        idle_close = "2s"
        retries = {retries:?}
        networks = [{{ netid = "simulated", ranges = ["127.0.0.0/8"] }}]
        "#
    );
    toml::from_str(&text).unwrap()
}

impl World {
    pub fn new(deployment: Deployment) -> Self {
        // A broadcast skips a full mailbox, so small ones share no URL.
        let has_small_mailboxes = one_in(4);
        Self::with(deployment, settings(deployment, has_small_mailboxes), has_small_mailboxes)
    }

    /// Its devices all run the client library.
    pub fn of_agents(deployment: Deployment) -> Self {
        let has_small_mailboxes = one_in(4);
        let world = Self::with(deployment, settings(deployment, has_small_mailboxes), has_small_mailboxes);
        let agents =
            (0..fastrand::usize(2..=5)).map(|index| Agent::new(index, !has_small_mailboxes)).collect();
        Self { devices: Vec::new(), agents, ..world }
    }

    pub fn with(deployment: Deployment, settings: Settings, has_small_mailboxes: bool) -> Self {
        let (settings, host) = (Arc::new(settings), Host::default());
        let (storage, nodes) = match deployment {
            Deployment::Single => (Storage::Disk(Disk::default()), 1),
            Deployment::Cluster => (Storage::Redis(Servers::new(&settings, EPOCH)), fastrand::usize(2..=3)),
        };
        let senders = fastrand::usize(1..=Sender::MAX);
        let devices = 0..fastrand::usize(2..=Device::MAX);
        let rarity = || fastrand::choice([3.0, 10.0, f32::INFINITY]).unwrap();
        Self {
            now: Duration::ZERO,
            is_stormy: true,
            nodes: (0..nodes).map(|_| Node::start(&settings, &storage, &host, Duration::ZERO)).collect(),
            devices: devices.map(|index| Device::new(index, !has_small_mailboxes)).collect(),
            senders: (0..senders).map(|index| Sender::new(index, senders)).collect(),
            agents: Vec::new(),
            greedy: None,
            audit: Audit::default(),
            crash_every: rarity(),
            fail_every: rarity(),
            step_every: rarity(),
            slow_every: rarity(),
            settings,
            storage,
            host,
        }
    }

    pub fn run(mut self) -> Totals {
        while self.now < STORM {
            self.strike();
            self.step();
        }
        self.is_stormy = false;
        if let Storage::Disk(disk) = &self.storage {
            disk.mend();
        }
        self.set_disk(DiskState::Sound);
        self.finish()
    }

    /// Lets a calm world come right, and audits it.
    pub fn finish(mut self) -> Totals {
        self.settle(|world| {
            world.senders.iter().any(Sender::is_waiting).then(|| "a sender has no answer".into())
        });
        self.settle(|world| world.audit.first_missing(|letter| letter.wakes));
        self.settle(|world| world.agents.iter().find_map(|agent| agent.first_unsent(&world.storage.items())));

        // What wakes nobody comes at the next sign-in, and so does what has lost its ack.
        self.devices.iter_mut().for_each(Device::call_in);
        self.agents.iter_mut().for_each(Agent::call_in);
        self.settle(|world| world.audit.first_missing(|_| true));
        self.settle(|world| {
            let is_at_rest = world.nodes.iter().all(|node| node.store.is_at_rest());
            world.storage.remnant_of_mail().or((!is_at_rest).then(|| "changes are not in the tables".into()))
        });
        self.audit.check_order();
        if self.agents.is_empty() {
            self.audit.check_upstream(&self.storage.items());
        }
        self.storage.audit(&mut self.audit);

        self.devices.drain(..).for_each(Device::vanish);
        self.agents.clear();
        self.senders.clear();
        self.settle(|world| world.nodes.iter().find_map(Node::leak));
        self.nodes.iter().for_each(|node| node.tally(&mut self.audit));
        self.audit.totals
    }

    /// Goes on until there is no `complaint`.
    pub fn settle(&mut self, complaint: impl Fn(&Self) -> Option<String>) {
        let patience = if self.agents.is_empty() { PATIENCE } else { PATIENCE_WITH_AGENTS };
        let deadline = self.now + patience;
        while let Some(complaint) = complaint(self) {
            assert!(self.now < deadline, "still, after a calm of {patience:?}: {complaint}");
            (0..50).for_each(|_| self.step());
        }
    }

    pub fn set_disk(&mut self, state: DiskState) {
        trace(self.now, format_args!("the disk is now {state:?}"));
        self.nodes[0].disk = state;
        match state {
            DiskState::Sound => {}
            DiskState::Slow => self.audit.count(Seen::SlowDisk, 1),
            DiskState::WritesHang | DiskState::ReadsHang => self.audit.count(Seen::HungDisk, 1),
        }
    }

    fn strike(&mut self) {
        if self.nodes[0].disk != DiskState::Sound {
            if every(3.0) {
                self.set_disk(DiskState::Sound);
            }
        } else if matches!(self.storage, Storage::Disk(_)) && every(2.0 * self.slow_every) {
            self.set_disk(
                fastrand::choice([DiskState::Slow, DiskState::WritesHang, DiskState::ReadsHang]).unwrap(),
            );
        }
        if every(self.fail_every) {
            match &self.storage {
                Storage::Disk(disk) => disk.fail_soon(),
                Storage::Redis(servers) => {
                    servers.fail_master(Duration::from_millis(1 << fastrand::u32(5..13)));
                    trace(self.now, format_args!("a master goes away"));
                }
            }
        }
        if every(self.step_every) {
            self.host.step_calendar();
            self.audit.count(Seen::ClockStep, 1);
            trace(self.now, format_args!("the calendar steps to {:?}", self.host.calendar(self.now)));
        }
        if every(self.crash_every) {
            self.crash(fastrand::usize(..self.nodes.len()));
        }
    }

    pub fn crash(&mut self, index: usize) {
        let node = self.nodes.remove(index);
        let before = node.read_clock(&self.host, self.now);
        if !one_in(4) {
            node.kernel.lose_power();
            if let Storage::Disk(disk) = &self.storage {
                disk.lose_power();
                self.host.reboot(self.now, disk.calendar_at(before.time));
            }
            trace(self.now, format_args!("the host of node {index} loses power"));
        }
        self.audit.count(Seen::Crash, 1);
        node.tally(&mut self.audit);
        drop(node);
        // Of three nodes one may stay dead, which leaves its work to the others alone.
        if self.nodes.len() < 2 || one_in(2) {
            self.nodes.insert(index, Node::start(&self.settings, &self.storage, &self.host, self.now));
            let after = self.nodes[index].read_clock(&self.host, self.now);
            self.audit.has_time_gone_back |=
                matches!(self.storage, Storage::Disk(_)) && after.time < before.time;
            trace(self.now, format_args!("node {index} restarts: {after:?}"));
        }
    }

    pub fn step(&mut self) {
        self.now += STEP;
        let mut datagrams = Vec::new();
        for node in &mut self.nodes {
            if node.store.has_failed_to_open() {
                *node = Node::start(&self.settings, &self.storage, &self.host, self.now);
            }
            datagrams.extend(node.step(&self.host, self.now, self.is_stormy, &mut self.audit));
            if let Storage::Redis(servers) = &self.storage {
                servers.step(EPOCH + self.now, self.is_stormy);
            }
        }
        for port in datagrams {
            let is_lost = self.is_stormy && one_in(3);
            self.audit.count(if is_lost { Seen::LostDatagram } else { Seen::Datagram }, 1);
            self.devices.iter_mut().filter(|_| !is_lost).for_each(|device| device.hear_datagram(port));
            self.agents.iter_mut().filter(|_| !is_lost).for_each(|agent| agent.hear_datagram(port, self.now));
        }
        let mut scene =
            Scene { now: self.now, is_stormy: self.is_stormy, nodes: &self.nodes, audit: &mut self.audit };
        self.devices.iter_mut().for_each(|device| device.step(&mut scene));
        self.agents.iter_mut().for_each(|agent| agent.step(&mut scene));
        self.senders.iter_mut().for_each(|sender| sender.step(&mut scene));
        self.greedy.iter_mut().for_each(|greedy| greedy.step(&mut scene));
    }

    /// Has the first sender post one message.
    pub fn post_to(&mut self, url: usize) {
        let mut scene =
            Scene { now: self.now, is_stormy: self.is_stormy, nodes: &self.nodes, audit: &mut self.audit };
        self.senders[0].post_to(url, &[url], &mut scene);
    }
}
