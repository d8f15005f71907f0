//! A worker process, which simulates some of the devices, since one process may not open enough files for all of them.
//!
//! It has one thread, and sleeps unless something is due. It sends only to its own devices, so it can audit
//! their mail alone. Its standard input is a socket to the run, and it ends when that does.

mod audit;
mod codec;
pub mod connection;
mod devices;
pub mod http;
mod pacer;
mod packed_strings;
mod senders;
pub mod stamp;
pub mod tls;
mod wake;
mod websocket;
pub mod xmpp;

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use self::codec::Codec;
use self::connection::{Dialer, ReadBuffer};
use self::devices::Devices;
use self::pacer::{Pacer, Schedule, fraction_of};
use self::senders::Senders;
use self::wake::WakeListener;
use crate::clock;
use crate::control::{self, Command, Operation, Plan, Reply, Status, Subset};

/// The name under which this program is a worker.
pub const NAME: &str = "rouse-loadtest-worker";

/// The token of the socket to the run. A device's token is its index, and the senders' tokens follow those.
const CONTROL: Token = Token(usize::MAX);

const EVENTS_PER_PASS: usize = 256;
const OPERATIONS_PER_PASS: usize = 256;

/// Routine pings are saved up for this long, so that they and their pongs share wake-ups.
const PING_BATCH: Duration = Duration::from_millis(2);

pub fn main() -> ExitCode {
    let Ok(control) = io::stdin().as_fd().try_clone_to_owned().map(UnixStream::from) else {
        return ExitCode::FAILURE;
    };
    let Err(error) = serve(&control);
    _ = control::write(&control, &Reply::Fatal { message: error.to_string() });
    ExitCode::FAILURE
}

fn serve(control: &UnixStream) -> Result<std::convert::Infallible> {
    let plan: Plan = control::read(control)?;
    rustix::process::nice(plan.niceness.into())?;
    let mut poll = Poll::new()?;
    poll.registry().register(&mut SourceFd(&control.as_raw_fd()), CONTROL, Interest::READABLE)?;
    let wake_listener =
        if plan.behaviour.sleeps { Some(WakeListener::open(poll.registry(), &plan)?) } else { None };
    let dialer = Dialer::new(poll.registry().try_clone()?, &plan.endpoint)?;
    let sender_dialer =
        Dialer::new(poll.registry().try_clone()?, plan.endpoint.xmpp.as_deref().unwrap_or(&plan.endpoint))?;
    let codec = Codec::new(&plan, wake_listener.as_ref());
    let mut worker = Worker::new(&plan, &codec, &dialer, sender_dialer);
    control::write(control, &Reply::Status(Box::default()))?;

    let (mut events, mut buffer) = (Events::with_capacity(EVENTS_PER_PASS), ReadBuffer::new());
    loop {
        let timeout = worker.tick().map(|due| due.saturating_sub(clock::now()));
        match poll.poll(&mut events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome?,
        }
        for event in &events {
            let Worker { devices, senders, .. } = &mut worker;
            match event.token() {
                CONTROL => {
                    // One command is sent at a time, and whole, so this read does not wait.
                    let status = worker.execute(control::read(control)?);
                    control::write(control, &Reply::Status(status.into()))?;
                }
                token @ Token(wake::FIRST_TOKEN..) => {
                    if let Some(listener) = &wake_listener {
                        listener.receive(token, |index| devices.wake(index));
                    }
                }
                Token(index) if index < plan.devices as usize => devices.handle(event, &mut buffer),
                _ => senders
                    .handle(event, &mut buffer, |pending, outcome| devices.finish_request(pending, outcome)),
            }
        }
    }
}

struct Worker<'a> {
    plan: &'a Plan,
    devices: Devices<'a>,
    senders: Senders,
    load: Option<Pacer>,
    load_ended_at: Duration,
    /// When each routine ping is due, and whose turn is next.
    routine_pings: Option<(Schedule, u64)>,
}

impl<'a> Worker<'a> {
    fn new(plan: &'a Plan, codec: &'a Codec, dialer: &'a Dialer, sender_dialer: Dialer) -> Self {
        let all = f64::from(plan.devices) * f64::from(plan.worker.of);
        let pings = |interval: Duration| {
            Schedule::new(plan.epoch, all / interval.as_secs_f64(), plan.worker, plan.devices)
        };
        Self {
            plan,
            devices: Devices::new(plan, codec, dialer),
            senders: Senders::new(plan, sender_dialer),
            load: None,
            load_ended_at: Duration::ZERO,
            routine_pings: plan.ping_interval.map(|interval| (pings(interval), 0)),
        }
    }

    fn execute(&mut self, command: Command) -> Status {
        let (now, count, worker) = (clock::now(), self.plan.devices, self.plan.worker);
        let (mut latencies, mut ids) = (Vec::new(), Vec::new());
        match command {
            // A report is asked for at least once a second, so sign-in attempts need no timer of their own.
            Command::Report => self.devices.expire_attempts(now),
            Command::TakeLatencies => {
                latencies = std::mem::take(&mut self.devices.tally.latencies).into_buckets()
            }
            Command::Codes(first, codes) => self.devices.set_codes(first, &codes),
            Command::Join => self.devices.join(&Subset::Range(0..u32::MAX)),
            Command::JoinSubset(devices) => self.devices.join(&devices),
            Command::StopJoining => self.devices.stop_joining(),
            Command::ListDeviceIds => ids = self.devices.device_ids(),
            Command::ListRegistrationIds => ids = self.devices.registration_ids(),
            Command::TimeWakeups(since) => self.devices.time_wakeups(since),
            Command::JoinIfNeeded => self.devices.join_if_needed(),
            Command::Leave { fraction, returning } => {
                self.devices.leave(fraction_of(count, fraction), returning)
            }
            Command::Disconnect(devices) => self.devices.disconnect_subset(&devices),
            Command::Sleep(devices) => self.devices.sleep(devices),
            Command::Start(load, start) => self.load = Some(Pacer::new(load, start, count, worker)),
            Command::Stop => self.load = None,
            Command::StopPings => self.routine_pings = None,
            Command::ExpectBroadcast { excluded } => self.devices.expect_broadcast(&excluded),
            Command::Broadcast if worker.index == 0 => self.devices.broadcast(now, &mut self.senders),
            Command::Burst(messages) if worker.index == 0 => {
                self.devices.burst(messages, now, &mut self.senders)
            }
            Command::EndBurst => self.devices.end_burst(),
            Command::Broadcast | Command::Burst(_) => {}
        }
        Status {
            busy: self.load.is_some().into(),
            load_ended_at: self.load_ended_at,
            requests_in_flight: (self.senders.in_flight() + self.devices.one_shots_in_flight()) as u64,
            latencies,
            ids,
            ..self.devices.status()
        }
    }

    /// Does what is due, and returns when more will be.
    fn tick(&mut self) -> Option<Duration> {
        let now = clock::now();
        // Expiry goes first: a client that gives up makes room for another, and no event signals that.
        self.devices.expire_one_shots(now);
        let load = self.apply_load(now);
        let mut has_failed = false;
        let devices = self.devices.tick(now, &mut self.senders);
        self.senders.flush(|pending, outcome| {
            has_failed = true;
            self.devices.finish_request(pending, outcome);
        });
        // A failed request makes room for another, and no event signals that, so the next pass is due at once.
        [load, devices, self.send_routine_pings(now), has_failed.then_some(now)].into_iter().flatten().min()
    }

    fn apply_load(&mut self, now: Duration) -> Option<Duration> {
        for _ in 0..OPERATIONS_PER_PASS {
            let pacer = self.load.as_mut()?;
            let in_flight = match pacer.operation {
                Operation::Ping => self.devices.pings_in_flight(),
                Operation::Push => self.senders.in_flight(),
                Operation::OneShot { .. } => self.devices.one_shots_in_flight(),
            };
            if pacer.is_done(now) && in_flight == 0 {
                (self.load, self.load_ended_at) = (None, now);
                return None;
            }
            let (index, due) = pacer.peek(now, in_flight)?;
            if due > now {
                return Some(due);
            }
            match pacer.operation {
                Operation::Push => self.devices.push(index, due, &mut self.senders),
                Operation::OneShot { request, patience } => self.devices.offer(index, request, due, patience),
                Operation::Ping if self.devices.can_ping(index) => self.devices.ping(index),
                // A device that cannot ping yet is waited for, so that a round proves every device alive.
                Operation::Ping => return None,
            }
            pacer.advance();
        }
        Some(now)
    }

    fn send_routine_pings(&mut self, now: Duration) -> Option<Duration> {
        let (schedule, turn) = self.routine_pings.as_mut()?;
        if schedule.due(*turn) + PING_BATCH <= now {
            for due_turn in (*turn..).take(OPERATIONS_PER_PASS).take_while(|turn| schedule.due(*turn) <= now)
            {
                let index = (due_turn % u64::from(self.plan.devices)) as u32;
                if self.devices.can_ping(index) && self.devices.sends_routine_pings(index) {
                    self.devices.ping(index);
                }
                *turn += 1;
            }
        }
        Some(schedule.due(*turn) + PING_BATCH)
    }
}
