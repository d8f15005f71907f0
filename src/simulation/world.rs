//! One run: a phase of random faults, a phase without faults in which the system must recover, and an audit.

use std::sync::Arc;
use std::time::Duration;

use super::audit::{Audit, Occurrence, Totals};
use super::context::{StepContext, trace};
use super::device::Device;
use super::greedy::Greedy;
use super::host::{EPOCH, Host};
use super::library_device::LibraryDevice;
use super::node::{DEVICES_MAX, Node, SENDERS_MAX};
use super::random::{STEP, every, one_in};
use super::sender::Sender;
use super::storage::{DiskState, Storage};
use crate::config::Settings;
use crate::store::embedded::simulated::Disk;
use crate::store::redis::simulated::Servers;

const FAULT_PHASE: Duration = Duration::from_secs(30);

/// How long the system has to reach an expected state, once the faults have stopped.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(90);

/// The client library may have backed off for minutes.
const SETTLE_TIMEOUT_WITH_LIBRARY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq)]
pub enum Deployment {
    /// One node with the embedded store.
    Single,
    /// Two or three nodes that share a Redis Cluster.
    Cluster,
}

pub struct World {
    now: Duration,
    pub injects_faults: bool,
    settings: Arc<Settings>,
    storage: Storage,
    /// All nodes of a cluster share this host's wall clock, which may be wrong. Redis has the true time.
    host: Host,
    pub nodes: Vec<Node>,
    pub devices: Vec<Device>,
    library_devices: Vec<LibraryDevice>,
    pub senders: Vec<Sender>,
    pub greedy: Option<Greedy>,
    pub audit: Audit,
    // The mean seconds between faults of each kind.
    crash_every: f32,
    storage_fault_every: f32,
    clock_step_every: f32,
    slow_disk_every: f32,
}

/// Settings with limits so low that a run reaches them all. The wake-up retries outlast the fault phase.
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
        // A broadcast skips a full mailbox, so devices with small mailboxes share no URL.
        let has_small_mailboxes = one_in(4);
        Self::with(deployment, settings(deployment, has_small_mailboxes), has_small_mailboxes)
    }

    /// A world whose devices all run the client library.
    pub fn with_library_devices(deployment: Deployment) -> Self {
        let has_small_mailboxes = one_in(4);
        let world = Self::with(deployment, settings(deployment, has_small_mailboxes), has_small_mailboxes);
        let library_devices = (0..fastrand::usize(2..=5))
            .map(|index| LibraryDevice::new(index, !has_small_mailboxes))
            .collect();
        Self { devices: Vec::new(), library_devices, ..world }
    }

    pub fn with(deployment: Deployment, settings: Settings, has_small_mailboxes: bool) -> Self {
        let (settings, host) = (Arc::new(settings), Host::default());
        let (storage, nodes) = match deployment {
            Deployment::Single => (Storage::Disk(Disk::default()), 1),
            Deployment::Cluster => (Storage::Redis(Servers::new(&settings, EPOCH)), fastrand::usize(2..=3)),
        };
        let senders = fastrand::usize(1..=SENDERS_MAX);
        let devices = 0..fastrand::usize(2..=DEVICES_MAX);
        let mean_interval = || fastrand::choice([3.0, 10.0, f32::INFINITY]).unwrap();
        Self {
            now: Duration::ZERO,
            injects_faults: true,
            nodes: (0..nodes).map(|_| Node::start(&settings, &storage, &host, Duration::ZERO)).collect(),
            devices: devices.map(|index| Device::new(index, !has_small_mailboxes)).collect(),
            senders: (0..senders).map(|index| Sender::new(index, senders)).collect(),
            library_devices: Vec::new(),
            greedy: None,
            audit: Audit::default(),
            crash_every: mean_interval(),
            storage_fault_every: mean_interval(),
            clock_step_every: mean_interval(),
            slow_disk_every: mean_interval(),
            settings,
            storage,
            host,
        }
    }

    pub fn run(mut self) -> Totals {
        while self.now < FAULT_PHASE {
            self.inject_faults();
            self.step();
        }
        self.injects_faults = false;
        if let Storage::Disk(disk) = &self.storage {
            disk.cancel_failure();
        }
        self.set_disk(DiskState::Healthy);
        self.finish()
    }

    /// Runs without faults until all mail has been delivered and removed, and checks the promises.
    pub fn finish(mut self) -> Totals {
        self.settle(|world| {
            world.senders.iter().any(Sender::is_waiting).then(|| "a sender has no answer".into())
        });
        self.settle(|world| world.audit.first_missing(|message| message.wakes));
        self.settle(|world| {
            world.library_devices.iter().find_map(|device| device.first_unsent(&world.storage.items()))
        });

        // Mail that wakes no device is delivered at the next sign-in, and so is mail whose ack was lost.
        self.reconnect_devices();

        self.settle(|world| world.audit.first_missing(|_| true));
        self.settle(|world| {
            let is_at_rest = world.nodes.iter().all(|node| node.store.is_at_rest());
            world.storage.leftover_mail().or((!is_at_rest).then(|| "changes are not in the tables".into()))
        });
        self.audit.check_order();
        if self.library_devices.is_empty() {
            self.audit.check_upstream(&self.storage.items());
        }
        self.storage.audit(&mut self.audit);

        for device in self.devices.drain(..) {
            device.disconnect();
        }
        self.library_devices.clear();
        self.senders.clear();
        self.settle(|world| world.nodes.iter().find_map(Node::leak));
        for node in &self.nodes {
            node.record_totals(&mut self.audit);
        }
        self.audit.totals
    }

    /// Makes every device sign in again, including those that are asleep.
    pub fn reconnect_devices(&mut self) {
        for device in &mut self.devices {
            device.reconnect();
        }
        for device in &mut self.library_devices {
            device.reconnect();
        }
    }

    /// Steps until `problem` returns `None`, and fails with its text if that takes too long.
    pub fn settle(&mut self, problem: impl Fn(&Self) -> Option<String>) {
        let timeout =
            if self.library_devices.is_empty() { SETTLE_TIMEOUT } else { SETTLE_TIMEOUT_WITH_LIBRARY };
        let deadline = self.now + timeout;
        while let Some(problem) = problem(self) {
            assert!(self.now < deadline, "still, after a calm of {timeout:?}: {problem}");
            for _ in 0..50 {
                self.step();
            }
        }
    }

    pub fn set_disk(&mut self, state: DiskState) {
        trace(self.now, format_args!("the disk is now {state:?}"));
        self.nodes[0].disk = state;
        match state {
            DiskState::Healthy => {}
            DiskState::Slow => self.audit.count(Occurrence::SlowDisk, 1),
            DiskState::WritesHang | DiskState::ReadsHang => self.audit.count(Occurrence::HungDisk, 1),
        }
    }

    fn inject_faults(&mut self) {
        if self.nodes[0].disk != DiskState::Healthy {
            if every(3.0) {
                self.set_disk(DiskState::Healthy);
            }
        } else if matches!(self.storage, Storage::Disk(_)) && every(2.0 * self.slow_disk_every) {
            self.set_disk(
                fastrand::choice([DiskState::Slow, DiskState::WritesHang, DiskState::ReadsHang]).unwrap(),
            );
        }
        if every(self.storage_fault_every) {
            match &self.storage {
                Storage::Disk(disk) => disk.fail_soon(),
                Storage::Redis(servers) => {
                    servers.fail_master(Duration::from_millis(1 << fastrand::u32(5..13)));
                    trace(self.now, format_args!("a master goes away"));
                }
            }
        }
        if every(self.clock_step_every) {
            self.host.step_calendar();
            self.audit.count(Occurrence::ClockStep, 1);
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
        self.audit.count(Occurrence::Crash, 1);
        node.record_totals(&mut self.audit);
        drop(node);
        // One node of three may stay down, so that the others must take over its work.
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
            datagrams.extend(node.step(&self.host, self.now, self.injects_faults, &mut self.audit));
            if let Storage::Redis(servers) = &self.storage {
                servers.step(EPOCH + self.now, self.injects_faults);
            }
        }
        for port in datagrams {
            let is_lost = self.injects_faults && one_in(3);
            self.audit.count(if is_lost { Occurrence::LostDatagram } else { Occurrence::Datagram }, 1);
            if is_lost {
                continue;
            }
            for device in &mut self.devices {
                device.on_datagram(port);
            }
            for device in &mut self.library_devices {
                device.on_datagram(port, self.now);
            }
        }
        let mut context = StepContext {
            now: self.now,
            injects_faults: self.injects_faults,
            nodes: &self.nodes,
            audit: &mut self.audit,
        };
        for device in &mut self.devices {
            device.step(&mut context);
        }
        for device in &mut self.library_devices {
            device.step(&mut context);
        }
        for sender in &mut self.senders {
            sender.step(&mut context);
        }
        if let Some(greedy) = &mut self.greedy {
            greedy.step(&mut context);
        }
    }

    /// Makes the first sender post one message.
    pub fn post_to(&mut self, url: usize) {
        let mut context = StepContext {
            now: self.now,
            injects_faults: self.injects_faults,
            nodes: &self.nodes,
            audit: &mut self.audit,
        };
        self.senders[0].post_to(url, &[url], &mut context);
    }
}
