//! A worker's devices: each connects, signs in, subscribes, answers its mail, and comes back if it is cut off.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::time::Duration;

use mio::Token;
use mio::event::Event;

use super::audit::Audit;
use super::http::Response;
use super::link::{Dialer, Inbox, Link};
use super::script::{Heard, Script};
use super::senders::{Errand, Outcome, Senders};
use super::stamp::Stamp;
use super::texts::Texts;
use super::websocket;
use crate::clock;
use crate::orders::{Plan, Status};
use crate::tally::{Count, Tally, Wait};

/// The close code with which a server sends a device to sleep.
const MAY_SLEEP: u16 = 4774;

const STEP_TIMEOUT: Duration = Duration::from_secs(20);

/// After a failed attempt the whole worker waits, so that a server which is down is not hammered.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How late an ack may be, so that it can share a wake-up with other work.
const ACK_SLACK: Duration = Duration::from_millis(10);

/// Connections opened or cut in one pass of the loop, so that a storm does not hold up the other devices.
const CHURN_PER_PASS: usize = 32;

#[derive(Default)]
struct Device {
    link: Option<Link>,
    stage: Stage,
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
    credentials: Texts,
    push_paths: Texts,
    queue: VecDeque<u32>,
    attempts: HashMap<u32, Attempt>,
    paused_until: Duration,
    leaving: Range<u32>,
    are_returning: bool,
    acks: VecDeque<Ack>,
    ready: u64,
    asleep: u64,
    pings_in_flight: usize,
    frame: Vec<u8>,
    pub audit: Audit,
    pub tally: Tally,
}

impl<'a> Devices<'a> {
    pub fn new(plan: &'a Plan, script: &'a Script, dialer: &'a Dialer) -> Self {
        Self {
            plan,
            script,
            dialer,
            all: (0..plan.devices).map(|_| Device::default()).collect(),
            credentials: Texts::new(plan.devices),
            push_paths: Texts::new(plan.devices),
            queue: VecDeque::new(),
            attempts: HashMap::new(),
            paused_until: Duration::ZERO,
            leaving: 0..0,
            are_returning: false,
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
            leaving: self.leaving.len() as u64,
            undelivered: self.audit.undelivered(),
            unacknowledged: self.acks.len() as u64,
            trouble: self.tally.trouble.clone(),
            ..Status::default()
        }
    }

    pub fn join(&mut self) {
        for index in 0..self.plan.devices {
            if self.all[index as usize].stage == Stage::Away {
                self.disconnect(index, Stage::Queued);
            }
        }
    }

    pub fn leave(&mut self, count: u32, returning: bool) {
        (self.leaving, self.are_returning) = (0..count, returning);
    }

    pub fn pings_in_flight(&self) -> usize {
        self.pings_in_flight
    }

    pub fn can_ping(&self, index: u32) -> bool {
        matches!(self.all[index as usize], Device { stage: Stage::Ready, is_waiting: false, .. })
    }

    pub fn ping(&mut self, index: u32) {
        self.all[index as usize].start_waiting(clock::now());
        self.pings_in_flight += 1;
        self.tally.counts[Count::Pings] += 1;
        if let Err(error) = self.say(index, self.script.ping()) {
            self.fail(index, &error);
        }
    }

    pub fn push(&mut self, index: u32, due: Duration, senders: &mut Senders) {
        let device = &mut self.all[index as usize];
        if device.stage == Stage::Asleep && !device.is_waiting {
            device.start_waiting(due);
        }
        let sequence = self.audit.send(index, &mut self.tally.counts);
        let request = senders.queue(index, Errand::Push { index, sequence, due });
        self.script.push(self.push_path(index), Stamp { device: self.number(index), sequence, due }, request);
    }

    /// Books the broadcast as accepted beforehand, since it can arrive before word of that does.
    pub fn expect_broadcast(&mut self) {
        for index in 0..self.plan.devices {
            let sequence = self.audit.send(index, &mut self.tally.counts);
            self.audit.accept(index, sequence, &mut self.tally.counts);
        }
    }

    pub fn broadcast(&self, due: Duration, senders: &mut Senders) {
        let request = senders.queue(0, Errand::Broadcast { due });
        self.script.push(self.push_path(0), Stamp { device: Stamp::EVERYONE, sequence: 0, due }, request);
    }

    /// Takes a datagram for a device.
    pub fn wake(&mut self, index: u32) {
        let Some(device) = self.all.get_mut(index as usize).filter(|device| device.stage == Stage::Asleep)
        else {
            return;
        };
        self.tally.counts[Count::Wakeups] += 1;
        if let Some(time) = device.stop_waiting() {
            self.tally.latencies.record(Wait::Wakeup, time);
        }
        self.disconnect(index, Stage::Queued);
    }

    /// Takes the end of a sender's request.
    pub fn conclude(&mut self, errand: Errand, outcome: Outcome) {
        let (due, message) = match errand {
            Errand::Token { index } => return self.take_token(index, outcome),
            Errand::Push { index, sequence, due } => (due, Some((index, sequence))),
            Errand::Broadcast { due } => (due, None),
        };
        let (count, trouble) = match outcome {
            Ok(response) if response.is_success() => {
                if let Some((index, sequence)) = message {
                    self.audit.accept(index, sequence, &mut self.tally.counts);
                }
                return self.tally.latencies.record(Wait::Acceptance, clock::now().saturating_sub(due));
            }
            Ok(response) => (Count::Refused, response.describe()),
            Err(error) => (Count::Unanswered, error.to_string()),
        };
        self.tally.counts[count] += 1;
        self.tally.trouble = Some(trouble);
    }

    fn take_token(&mut self, index: u32, outcome: Outcome) {
        if self.all[index as usize].stage != Stage::FetchingToken {
            return;
        }
        let connected = match outcome {
            Ok(response) if response.is_success() => {
                self.credentials.set(index, String::from_utf8_lossy(response.body).trim());
                self.connect(index)
            }
            Ok(response) => Err(io::Error::other(response.describe())),
            Err(error) => Err(io::Error::other(error.to_string())),
        };
        connected.unwrap_or_else(|error| self.fail(index, &error));
    }

    /// Does what is due, and returns when more will be.
    pub fn tick(&mut self, now: Duration, senders: &mut Senders) -> Option<Duration> {
        while let Some(Ack { index, receipt, .. }) = self.acks.pop_front_if(|ack| ack.due <= now) {
            // A device that has lost its socket gets the message again, and acknowledges that.
            if self.all[index as usize].stage == Stage::Ready {
                let ack = self.script.ack(self.number(index), &receipt);
                self.say(index, &ack).unwrap_or_else(|error| self.fail(index, &error));
            }
        }
        for _ in 0..CHURN_PER_PASS {
            if let Some(index) = self.leaving.next() {
                self.disconnect(index, if self.are_returning { Stage::Queued } else { Stage::Away });
            } else if self.admits_at().is_some_and(|time| time <= now) {
                self.admit(now, senders);
            }
        }
        let ack = self.acks.front().map(|ack| ack.due + ACK_SLACK);
        [ack, self.admits_at(), (!self.leaving.is_empty()).then_some(now)].into_iter().flatten().min()
    }

    /// Starts again the attempts that the server has stopped answering.
    pub fn expire_attempts(&mut self, now: Duration) {
        let expired = self.attempts.iter().filter(|(_, attempt)| attempt.heard_at + STEP_TIMEOUT < now);
        for index in expired.map(|(index, _)| *index).collect::<Vec<_>>() {
            self.fail(index, &io::Error::other("the server did not answer a device that was signing in"));
        }
    }

    fn admits_at(&self) -> Option<Duration> {
        (!self.queue.is_empty() && self.attempts.len() < self.plan.connecting_max)
            .then_some(self.paused_until)
    }

    fn admit(&mut self, now: Duration, senders: &mut Senders) {
        let Some(index) = self.queue.pop_front() else { return };
        if self.all[index as usize].stage != Stage::Queued {
            return;
        }
        self.attempts.insert(index, Attempt { started_at: now, heard_at: now });
        if self.script.needs_token() && self.credentials.get(index).is_none() {
            self.all[index as usize].stage = Stage::FetchingToken;
            senders.queue(index, Errand::Token { index }).extend(self.script.token_request().as_bytes());
        } else if let Err(error) = self.connect(index) {
            self.fail(index, &error);
        }
    }

    fn connect(&mut self, index: u32) -> io::Result<()> {
        let number = self.number(index);
        let source = self.plan.sources.as_ref().map(|sources| sources.of(number));
        let device = &mut self.all[index as usize];
        device.stage = Stage::Upgrading;
        let link = device.link.insert(self.dialer.dial(source, Token(index as usize))?);
        link.send(self.script.upgrade(number).as_bytes())
    }

    pub fn handle(&mut self, event: &Event, inbox: &mut Inbox) {
        let index = event.token().0 as u32;
        self.receive(index, event, inbox).unwrap_or_else(|error| self.fail(index, &error));
    }

    fn receive(&mut self, index: u32, event: &Event, inbox: &mut Inbox) -> io::Result<()> {
        let Some(link) = &mut self.all[index as usize].link else { return Ok(()) };
        let received = link.receive(event, inbox);
        let mut input = inbox.bytes.as_slice();
        if self.all[index as usize].stage == Stage::Upgrading
            && let Some(response) = Response::read(&mut input)?
        {
            self.greet(index, &response)?;
        }
        while self.all[index as usize].stage != Stage::Upgrading
            && let Some((opcode, payload)) = websocket::read(&mut input)
        {
            match opcode {
                websocket::TEXT => self.hear(index, str::from_utf8(payload).map_err(io::Error::other)?)?,
                websocket::PING => self.send(index, websocket::PONG, payload)?,
                websocket::CLOSE => return self.close(index, payload),
                _ => {}
            }
        }
        received?;
        self.all[index as usize].link.as_mut().map_or(Ok(()), |link| link.keep(input))
    }

    fn greet(&mut self, index: u32, response: &Response) -> io::Result<()> {
        if response.status != 101 {
            return Err(io::Error::other(response.describe()));
        }
        self.all[index as usize].stage = Stage::SigningIn;
        match self.script.greeting(self.number(index), self.credentials.get(index)) {
            Some(greeting) => self.say(index, &greeting),
            None => self.subscribe_or_finish(index),
        }
    }

    fn hear(&mut self, index: u32, frame: &str) -> io::Result<()> {
        let device = &mut self.all[index as usize];
        match (self.script.hear(frame), device.stage) {
            (Heard::Pong, Stage::Ready) => {
                if let Some(time) = device.stop_waiting() {
                    self.pings_in_flight -= 1;
                    self.tally.counts[Count::Pongs] += 1;
                    self.tally.latencies.record(Wait::Pong, time);
                }
                Ok(())
            }
            (Heard::Mail { stamp, receipt }, _) => {
                let now = clock::now();
                if let Some(stamp) = self.audit.deliver(index, stamp, &mut self.tally.counts) {
                    self.tally.latencies.record(Wait::Delivery, now.saturating_sub(stamp.due));
                }
                let due = now + self.plan.ack_delay;
                self.acks.extend(receipt.map(|receipt| Ack { due, index, receipt: receipt.into() }));
                Ok(())
            }
            (Heard::Helo, Stage::SigningIn) => {
                self.say(index, &self.script.authentication(self.credentials.get(index)))
            }
            (Heard::Authenticated(credential), Stage::SigningIn) => {
                credential.inspect(|credential| self.credentials.set(index, credential));
                self.say(index, &self.script.hello(self.number(index), None))
            }
            (Heard::SignedIn(credential), Stage::SigningIn) => {
                credential.inspect(|credential| self.credentials.set(index, credential));
                self.subscribe_or_finish(index)
            }
            (Heard::Subscribed { path }, Stage::SigningIn) => {
                if device.subscriptions == 0 {
                    self.push_paths.set(index, path);
                }
                device.subscriptions += 1;
                self.subscribe_or_finish(index)
            }
            _ => Err(io::Error::other(format!("the server said {frame:.200}"))),
        }
    }

    fn subscribe_or_finish(&mut self, index: u32) -> io::Result<()> {
        let (now, device) = (clock::now(), &mut self.all[index as usize]);
        let made = device.subscriptions;
        if made < self.plan.habits.subscriptions {
            self.attempts.entry(index).and_modify(|attempt| attempt.heard_at = now);
            return self.say(index, &self.script.subscription(self.number(index), made));
        }
        device.stage = Stage::Ready;
        self.ready += 1;
        if let Some(attempt) = self.attempts.remove(&index) {
            self.tally.latencies.record(Wait::SignIn, now - attempt.started_at);
        }
        Ok(())
    }

    fn close(&mut self, index: u32, payload: &[u8]) -> io::Result<()> {
        let (code, reason) = payload.split_first_chunk().unwrap_or((&[0; 2], &[]));
        let (code, reason) = (u16::from_be_bytes(*code), String::from_utf8_lossy(reason));
        if code != MAY_SLEEP || !self.plan.habits.sleeps {
            return Err(io::Error::other(format!("the server closed a device with {code} {reason}")));
        }
        self.disconnect(index, Stage::Asleep);
        Ok(())
    }

    fn fail(&mut self, index: u32, error: &io::Error) {
        if self.all[index as usize].stage == Stage::Ready {
            self.tally.counts[Count::Dropped] += 1;
        } else {
            self.tally.counts[Count::FailedSignIns] += 1;
            self.paused_until = clock::now() + RETRY_PAUSE;
        }
        self.tally.trouble = Some(error.to_string());
        self.disconnect(index, Stage::Queued);
    }

    /// Ends whatever the device was doing, and puts it in a stage that has no socket.
    fn disconnect(&mut self, index: u32, next: Stage) {
        let device = &mut self.all[index as usize];
        match device.stage {
            Stage::Ready => {
                self.ready -= 1;
                self.pings_in_flight -= usize::from(device.is_waiting);
            }
            Stage::Asleep => self.asleep -= 1,
            _ => _ = self.attempts.remove(&index),
        }
        *device = Device { stage: next, subscriptions: device.subscriptions, ..Device::default() };
        match next {
            Stage::Queued => self.queue.push_back(index),
            Stage::Asleep => self.asleep += 1,
            _ => {}
        }
    }

    fn say(&mut self, index: u32, text: &str) -> io::Result<()> {
        self.send(index, websocket::TEXT, text.as_bytes())
    }

    fn send(&mut self, index: u32, opcode: u8, payload: &[u8]) -> io::Result<()> {
        self.frame.clear();
        websocket::write(opcode, payload, &mut self.frame);
        self.all[index as usize].link.as_mut().map_or(Ok(()), |link| link.send(&self.frame))
    }

    fn push_path(&self, index: u32) -> &str {
        self.push_paths.get(index).unwrap_or_default()
    }

    fn number(&self, index: u32) -> u32 {
        self.plan.first + index
    }
}
