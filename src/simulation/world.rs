//! One run: a storm of faults, a calm, and an audit.

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::audit::{Audit, Seen, Totals};
use super::device::Device;
use super::host::Host;
use super::node::Node;
use super::sender::Sender;
use super::{STEP, every, one_in, seeds};
use crate::config::Settings;
use crate::model::Now;
use crate::store::embedded::simulated::Disk;

const STORM: Duration = Duration::from_secs(30);

/// How long a calm world has to come right.
const PATIENCE: Duration = Duration::from_secs(90);

/// What a client can see of the world in a step.
pub struct Scene<'a> {
    pub now: Duration,
    pub is_stormy: bool,
    pub node: &'a Node,
    pub audit: &'a mut Audit,
}

impl Scene<'_> {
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

pub struct World {
    now: Duration,
    is_stormy: bool,
    settings: Arc<Settings>,
    disk: Disk,
    host: Host,
    node: Node,
    devices: Vec<Device>,
    senders: Vec<Sender>,
    audit: Audit,
    /// The mean seconds between crashes, between disk errors, and between steps of the calendar.
    crash_every: f32,
    fail_every: f32,
    step_every: f32,
}

/// Short limits, so that a storm meets them all. The retries outlast it.
fn settings(has_small_mailboxes: bool) -> Settings {
    let mailbox = if has_small_mailboxes { 20 } else { 100_000 };
    let buffers = if one_in(4) { "48KiB" } else { "64MiB" };
    let memory = fastrand::choice(["16KiB", "128KiB", "8MiB"]).unwrap();
    let retries = vec!["2s"; 60];
    let text = format!(
        r#"
        embedded.memory = "{memory}"
        gcm.senders = [{{ id = "simulated", api_key = "simulated" }}]
        [limits]
        subscription_messages = {mailbox}
        device_messages = 100000
        buffer_memory = "{buffers}"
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
    pub fn new() -> Self {
        // A broadcast skips a full mailbox, so small ones share no URL.
        let has_small_mailboxes = one_in(4);
        let (settings, disk) = (Arc::new(settings(has_small_mailboxes)), Disk::default());
        let host = Host::default();
        let senders = fastrand::usize(1..=Sender::MAX);
        let devices = 0..fastrand::usize(2..=Device::MAX);
        let rarity = || fastrand::choice([3.0, 10.0, f32::INFINITY]).unwrap();
        Self {
            now: Duration::ZERO,
            is_stormy: true,
            node: Node::start(&settings, &disk, &host, Duration::ZERO),
            devices: devices.map(|index| Device::new(index, !has_small_mailboxes)).collect(),
            senders: (0..senders).map(|index| Sender::new(index, senders)).collect(),
            audit: Audit::default(),
            crash_every: rarity(),
            fail_every: rarity(),
            step_every: rarity(),
            settings,
            disk,
            host,
        }
    }

    pub fn run(mut self) -> Totals {
        while self.now < STORM {
            self.strike();
            self.step();
        }
        self.is_stormy = false;
        self.disk.mend();
        self.settle(|world| {
            world.senders.iter().any(Sender::is_waiting).then(|| "a sender has no answer".into())
        });
        self.settle(|world| world.audit.first_missing(|letter| letter.wakes));

        // What wakes nobody comes at the next sign-in, and so does what has lost its ack.
        self.devices.iter_mut().for_each(Device::call_in);
        self.settle(|world| world.audit.first_missing(|_| true));
        self.settle(|world| match world.disk.mail_records() {
            0 => (!world.node.is_store_at_rest()).then(|| "changes are not in the tables".into()),
            count => Some(format!("{count} records of mail")),
        });
        self.audit.check_order();
        self.audit.check_upstream(&self.disk.items());
        self.disk.check_index();
        self.audit.count(Seen::TornWrite, self.disk.torn_files());

        self.devices.drain(..).for_each(Device::vanish);
        self.senders.clear();
        self.settle(|world| world.node.leak());
        self.node.tally(&mut self.audit);
        self.audit.totals
    }

    /// Goes on until there is no `complaint`.
    fn settle(&mut self, complaint: impl Fn(&Self) -> Option<String>) {
        let deadline = self.now + PATIENCE;
        while let Some(complaint) = complaint(self) {
            assert!(self.now < deadline, "still, after a calm of {PATIENCE:?}: {complaint}");
            (0..50).for_each(|_| self.step());
        }
    }

    fn strike(&mut self) {
        if every(self.fail_every) {
            self.disk.fail_soon();
        }
        if every(self.step_every) {
            self.host.step_calendar();
            self.audit.count(Seen::ClockStep, 1);
            trace(self.now, format_args!("the calendar steps: {:?}", self.read_clock()));
        }
        if every(self.crash_every) {
            self.crash();
        }
    }

    fn crash(&mut self) {
        let before = self.read_clock();
        if !one_in(4) {
            self.disk.lose_power();
            self.node.kernel.lose_power();
            self.host.reboot(self.now, self.disk.calendar_at(before.time));
            trace(self.now, format_args!("the host reboots"));
        }
        self.audit.count(Seen::Crash, 1);
        self.node.tally(&mut self.audit);
        self.node = Node::start(&self.settings, &self.disk, &self.host, self.now);
        self.audit.has_time_gone_back |= self.read_clock().time < before.time;
        trace(self.now, format_args!("the server restarts: {:?}", self.read_clock()));
    }

    fn read_clock(&self) -> Now {
        self.node.read_clock(&self.host, self.now)
    }

    fn step(&mut self) {
        self.now += STEP;
        for port in self.node.step(&self.host, self.now, self.is_stormy, &mut self.audit) {
            let is_lost = self.is_stormy && one_in(3);
            self.audit.count(if is_lost { Seen::LostDatagram } else { Seen::Datagram }, 1);
            self.devices.iter_mut().filter(|_| !is_lost).for_each(|device| device.hear_datagram(port));
        }
        let mut scene =
            Scene { now: self.now, is_stormy: self.is_stormy, node: &self.node, audit: &mut self.audit };
        self.devices.iter_mut().for_each(|device| device.step(&mut scene));
        self.senders.iter_mut().for_each(|sender| sender.step(&mut scene));
    }
}
