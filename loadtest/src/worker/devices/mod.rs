//! A worker's devices. Each is known by its index here, and to the server by its number among all hosts'.

mod mail;
mod one_shot;
mod presence;
mod session;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use self::one_shot::OneShots;
use super::audit::Audit;
use super::codec::Codec;
use super::connection::{Connection, Dialer};
use super::packed_strings::PackedStrings;
use super::senders::Senders;
use crate::clock;
use crate::control::{Plan, Status, Subset};
use crate::tally::Tally;

#[derive(Default)]
struct Device {
    connection: Option<Connection>,
    stage: Stage,
    /// How many subscriptions it has made. Following the topic counts as the last one.
    subscriptions: u16,
    /// Whether it awaits a pong or, while asleep, a datagram.
    is_waiting: bool,
    /// When that wait began, in microseconds that wrap round.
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
    /// The device is away, and its connection is that of a one-shot push to it.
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
        if !std::mem::take(&mut self.is_waiting) {
            return None;
        }
        let microseconds = (clock::now().as_micros() as u32).wrapping_sub(self.waiting_since);
        Some(Duration::from_micros(microseconds.into()))
    }
}

/// A sign-in that is under way.
struct Attempt {
    started_at: Duration,
    last_frame_at: Duration,
}

struct Ack {
    due: Duration,
    index: u32,
    receipt: Box<str>,
}

pub struct Devices<'a> {
    plan: &'a Plan,
    codec: &'a Codec<'a>,
    dialer: &'a Dialer,
    all: Vec<Device>,
    codes: PackedStrings,
    credentials: PackedStrings,
    /// The path of each device's first push URL, or its first GCM registration id.
    push_paths: PackedStrings,
    queue: VecDeque<u32>,
    attempts: HashMap<u32, Attempt>,
    one_shots: OneShots,
    paused_until: Duration,
    signed_in_at: Duration,
    leaving: VecDeque<u32>,
    are_returning: bool,
    /// Whether devices in `queue` may connect.
    may_join: bool,
    /// The devices that have been told to sleep.
    sleepers: Vec<Subset>,
    /// The device that is sleeping through a burst.
    ignores_wakeups: Option<u32>,
    acks: VecDeque<Ack>,
    ready: u64,
    asleep: u64,
    pings_in_flight: usize,
    frame: Vec<u8>,
    audit: Audit,
    pub tally: Tally,
}

impl<'a> Devices<'a> {
    pub fn new(plan: &'a Plan, codec: &'a Codec, dialer: &'a Dialer) -> Self {
        Self {
            plan,
            codec,
            dialer,
            all: (0..plan.devices).map(|_| Device::default()).collect(),
            codes: PackedStrings::new(plan.devices),
            credentials: PackedStrings::new(plan.devices),
            push_paths: PackedStrings::new(plan.devices),
            queue: VecDeque::new(),
            attempts: HashMap::new(),
            one_shots: OneShots::default(),
            paused_until: Duration::ZERO,
            signed_in_at: Duration::ZERO,
            leaving: VecDeque::new(),
            are_returning: false,
            may_join: true,
            sleepers: Vec::new(),
            ignores_wakeups: None,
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
            joining: (self.attempts.len() + if self.may_join { self.queue.len() } else { 0 }) as u64,
            leaving: self.leaving.len() as u64,
            undelivered: self.audit.undelivered(),
            unacknowledged: self.acks.len() as u64,
            refusals: self.tally.refusals,
            last_error: self.tally.last_error.clone(),
            rejection: self.tally.rejection.clone(),
            is_topic_forbidden: self.tally.is_topic_forbidden,
            ..Status::default()
        }
    }

    /// Does what is due, and returns when more will be.
    pub fn tick(&mut self, now: Duration, senders: &mut Senders) -> Option<Duration> {
        [self.acknowledge(now), self.connect_and_disconnect(now, senders), self.one_shots.next_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn set_codes(&mut self, first: u32, codes: &[String]) {
        for (index, code) in (first - self.plan.first..).zip(codes) {
            self.codes.set(index, code);
        }
    }

    /// A channel's credential is its public id, a colon, and its secret key.
    pub fn device_ids(&self) -> Vec<String> {
        let id = |index| Some(self.credentials.get(index)?.split_once(':')?.0.to_owned());
        (0..self.plan.devices).filter_map(id).collect()
    }

    pub fn registration_ids(&self) -> Vec<String> {
        (0..self.plan.devices).filter_map(|index| self.push_paths.get(index)).map(String::from).collect()
    }

    /// The code or key with which the device enrols, until it has a credential of its own.
    fn enrolment(&self, index: u32) -> Option<&str> {
        if self.credentials.get(index).is_some() {
            return None;
        }
        self.codes.get(index).or(self.plan.enrolment_key.as_deref())
    }

    fn is_sleeper(&self, index: u32) -> bool {
        self.sleepers.iter().any(|sleepers| sleepers.contains(self.number(index)))
    }

    fn number(&self, index: u32) -> u32 {
        self.plan.first + index
    }
}
