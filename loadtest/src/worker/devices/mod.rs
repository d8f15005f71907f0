//! A worker's devices. Each is known by its index here, and to the server by its number among all hosts'.

mod conversation;
mod mail;
mod one_shot;
mod presence;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use self::one_shot::OneShots;
use super::audit::Audit;
use super::link::{Dialer, Link};
use super::script::Script;
use super::senders::Senders;
use super::texts::Texts;
use crate::clock;
use crate::orders::{Plan, Status, Subset};
use crate::tally::Tally;

#[derive(Default)]
struct Device {
    link: Option<Link>,
    stage: Stage,
    /// A topic counts as the last.
    subscriptions: u16,
    /// Whether it awaits a pong or, while asleep, a datagram.
    is_waiting: bool,
    /// Since when, in microseconds that wrap round.
    waiting_since: u32,
}

const _: () = assert!(size_of::<Device>() <= 32);

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Away,
    Queued,
    FetchingToken,
    Upgrading,
    SigningIn,
    Ready,
    Asleep,
    /// The device is away, and its link is that of a one-shot push to it.
    Posting,
}

impl Stage {
    fn awaits_http(self) -> bool {
        matches!(self, Self::Upgrading | Self::Posting)
    }
}

impl Device {
    fn start_waiting(&mut self, since: Duration) {
        (self.is_waiting, self.waiting_since) = (true, since.as_micros() as u32);
    }

    fn stop_waiting(&mut self) -> Option<Duration> {
        std::mem::take(&mut self.is_waiting).then(|| {
            Duration::from_micros((clock::now().as_micros() as u32).wrapping_sub(self.waiting_since).into())
        })
    }
}

/// A device on its way in.
struct Attempt {
    started_at: Duration,
    heard_at: Duration,
}

struct Ack {
    due: Duration,
    index: u32,
    receipt: Box<str>,
}

pub struct Devices<'a> {
    plan: &'a Plan,
    script: &'a Script<'a>,
    dialer: &'a Dialer,
    all: Vec<Device>,
    codes: Texts,
    credentials: Texts,
    push_paths: Texts,
    queue: VecDeque<u32>,
    attempts: HashMap<u32, Attempt>,
    one_shots: OneShots,
    paused_until: Duration,
    signed_in_at: Duration,
    leaving: VecDeque<u32>,
    are_returning: bool,
    /// The devices that have been told to sleep.
    sleepers: Vec<Subset>,
    /// The device that is sleeping through a burst.
    deaf: Option<u32>,
    acks: VecDeque<Ack>,
    ready: u64,
    asleep: u64,
    pings_in_flight: usize,
    frame: Vec<u8>,
    audit: Audit,
    pub tally: Tally,
}

impl<'a> Devices<'a> {
    pub fn new(plan: &'a Plan, script: &'a Script, dialer: &'a Dialer) -> Self {
        Self {
            plan,
            script,
            dialer,
            all: (0..plan.devices).map(|_| Device::default()).collect(),
            codes: Texts::new(plan.devices),
            credentials: Texts::new(plan.devices),
            push_paths: Texts::new(plan.devices),
            queue: VecDeque::new(),
            attempts: HashMap::new(),
            one_shots: OneShots::default(),
            paused_until: Duration::ZERO,
            signed_in_at: Duration::ZERO,
            leaving: VecDeque::new(),
            are_returning: false,
            sleepers: Vec::new(),
            deaf: None,
            acks: VecDeque::new(),
            ready: 0,
            asleep: 0,
            pings_in_flight: 0,
            frame: Vec::new(),
            audit: Audit::new(plan.first, plan.devices),
            tally: Tally::default(),
        }
    }

    pub fn status(&self) -> Status {
        Status {
            counts: self.tally.counts,
            signed_in: self.ready,
            asleep: self.asleep,
            joining: (self.queue.len() + self.attempts.len()) as u64,
            leaving: self.leaving.len() as u64,
            undelivered: self.audit.undelivered(),
            unacknowledged: self.acks.len() as u64,
            refusals: self.tally.refusals,
            trouble: self.tally.trouble.clone(),
            ..Status::default()
        }
    }

    /// Does what is due, and returns when more will be.
    pub fn tick(&mut self, now: Duration, senders: &mut Senders) -> Option<Duration> {
        [self.acknowledge(now), self.churn(now, senders), self.one_shots.next_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn take_codes(&mut self, first: u32, codes: &[String]) {
        for (index, code) in (first - self.plan.first..).zip(codes) {
            self.codes.set(index, code);
        }
    }

    /// What the device enrols with, until it has a credential of its own.
    fn enrolment(&self, index: u32) -> Option<&str> {
        let secret = self.codes.get(index).or(self.plan.enrolment_key.as_deref());
        secret.filter(|_| self.credentials.get(index).is_none())
    }

    fn number(&self, index: u32) -> u32 {
        self.plan.first + index
    }
}
