//! A process that plays some of the devices, since one process may not open enough files for all of them.
//!
//! It has one thread, and sleeps unless something is due. It sends only to its own devices, so it can audit
//! their mail alone. Its standard input is a socket to the run, and it ends when that does.

pub mod alarm;
mod audit;
mod devices;
pub mod http;
pub mod link;
mod pacer;
mod script;
mod senders;
pub mod stamp;
mod texts;
pub mod tls;
mod websocket;
pub mod xmpp;

use std::error::Error;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use self::alarm::Alarm;
use self::devices::Devices;
use self::link::{Dialer, Inbox};
use self::pacer::{Pacer, Schedule, portion};
use self::script::Script;
use self::senders::Senders;
use crate::clock;
use crate::orders::{self, Answer, Operation, Order, Plan, Status};

/// The name under which this program is a worker.
pub const NAME: &str = "rouse-loadtest-worker";

/// A device's token is its index, and the senders' follow.
const CONTROL: Token = Token(usize::MAX);
const ALARM: Token = Token(usize::MAX - 1);

const EVENTS_PER_PASS: usize = 256;
const OPERATIONS_PER_PASS: usize = 256;

/// Routine pings are saved up for this long, so that they and their pongs share wake-ups.
const PING_BATCH: Duration = Duration::from_millis(2);

pub fn main() -> ExitCode {
    let Ok(control) = io::stdin().as_fd().try_clone_to_owned().map(UnixStream::from) else {
        return ExitCode::FAILURE;
    };
    let Err(error) = serve(&control);
    _ = orders::write(&control, &Answer::Err(error.to_string()));
    ExitCode::FAILURE
}

fn serve(control: &UnixStream) -> Result<std::convert::Infallible, Box<dyn Error>> {
    let plan: Plan = orders::read(control)?;
    rustix::process::nice(plan.niceness.into())?;
    let mut poll = Poll::new()?;
    poll.registry().register(&mut SourceFd(&control.as_raw_fd()), CONTROL, Interest::READABLE)?;
    let alarm = plan.habits.sleeps.then(|| Alarm::open(poll.registry(), ALARM)).transpose()?;
    let dialer = Dialer::new(poll.registry().try_clone()?, &plan.endpoint)?;
    let to_send =
        Dialer::new(poll.registry().try_clone()?, plan.endpoint.xmpp.as_deref().unwrap_or(&plan.endpoint))?;
    let script = Script::new(&plan, alarm.as_ref().map(|alarm| alarm.port));
    let mut worker = Worker::new(&plan, &script, &dialer, to_send);
    orders::write(control, &Answer::Ok(Status::default()))?;

    let (mut events, mut inbox) = (Events::with_capacity(EVENTS_PER_PASS), Inbox::new());
    loop {
        let timeout = worker.tick().map(|due| due.saturating_sub(clock::now()));
        match poll.poll(&mut events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome?,
        }
        for event in &events {
            let Worker { devices, senders, .. } = &mut worker;
            match event.token() {
                // One order is sent at a time, and whole, so this does not wait.
                CONTROL => orders::write(control, &Answer::Ok(worker.obey(orders::read(control)?)))?,
                ALARM => {
                    alarm.iter().flat_map(|alarm| alarm.rings(plan.first)).for_each(|at| devices.wake(at))
                }
                Token(index) if index < plan.devices as usize => devices.handle(event, &mut inbox),
                _ => senders.handle(event, &mut inbox, |errand, outcome| devices.conclude(errand, outcome)),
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
    heartbeat: Option<(Schedule, u64)>,
}

impl<'a> Worker<'a> {
    fn new(plan: &'a Plan, script: &'a Script, dialer: &'a Dialer, to_send: Dialer) -> Self {
        let all = f64::from(plan.devices) * f64::from(plan.worker.of);
        let pings = |interval: Duration| {
            Schedule::new(plan.epoch, all / interval.as_secs_f64(), plan.worker, plan.devices)
        };
        Self {
            plan,
            devices: Devices::new(plan, script, dialer),
            senders: Senders::new(plan, to_send),
            load: None,
            load_ended_at: Duration::ZERO,
            heartbeat: plan.ping_interval.map(|interval| (pings(interval), 0)),
        }
    }

    fn obey(&mut self, order: Order) -> Status {
        let (now, count, worker) = (clock::now(), self.plan.devices, self.plan.worker);
        let mut latencies = Vec::new();
        match order {
            // These come at least once a second, which saves the attempts a timer.
            Order::Report => self.devices.expire_attempts(now),
            Order::Collect => latencies = std::mem::take(&mut self.devices.tally.latencies).into_buckets(),
            Order::Codes(first, codes) => self.devices.take_codes(first, &codes),
            Order::Join => self.devices.join(),
            Order::JoinIfNeeded => self.devices.join_if_needed(),
            Order::Leave { share, returning } => self.devices.leave(portion(count, share), returning),
            Order::Dismiss(devices) => self.devices.dismiss(&devices),
            Order::Sleep(devices) => self.devices.sleep(devices),
            Order::Start(load, start) => self.load = Some(Pacer::new(load, start, count, worker)),
            Order::Stop => self.load = None,
            Order::Hush => self.heartbeat = None,
            Order::Expect { recalled } => self.devices.expect_broadcast(&recalled),
            Order::Broadcast if worker.index == 0 => self.devices.broadcast(now, &mut self.senders),
            Order::Burst(messages) if worker.index == 0 => {
                self.devices.burst(messages, now, &mut self.senders)
            }
            Order::EndBurst => self.devices.end_burst(),
            Order::Broadcast | Order::Burst(_) => {}
        }
        Status {
            busy: self.load.is_some().into(),
            load_ended_at: self.load_ended_at,
            requests_in_flight: (self.senders.in_flight() + self.devices.one_shots_in_flight()) as u64,
            latencies,
            ..self.devices.status()
        }
    }

    /// Does what is due, and returns when more will be.
    fn tick(&mut self) -> Option<Duration> {
        let now = clock::now();
        // A client that gives up makes room for another, which no event will announce.
        self.devices.expire_one_shots(now);
        let load = self.apply_load(now);
        let mut has_failed = false;
        let devices = self.devices.tick(now, &mut self.senders);
        self.senders.flush(|errand, outcome| {
            has_failed = true;
            self.devices.conclude(errand, outcome);
        });
        // A request that failed has made room for another, which no event will announce.
        [load, devices, self.beat(now), has_failed.then_some(now)].into_iter().flatten().min()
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
            match pacer.operation {
                _ if due > now => return Some(due),
                Operation::Push => self.devices.push(index, due, &mut self.senders),
                Operation::OneShot { request, patience } => self.devices.offer(index, request, due, patience),
                Operation::Ping if self.devices.can_ping(index) => self.devices.ping(index),
                // It is waited for rather than skipped, so that a round proves every device alive.
                Operation::Ping => return None,
            }
            pacer.advance();
        }
        Some(now)
    }

    fn beat(&mut self, now: Duration) -> Option<Duration> {
        let (schedule, turn) = self.heartbeat.as_mut()?;
        if schedule.due(*turn) + PING_BATCH <= now {
            for due_turn in (*turn..).take(OPERATIONS_PER_PASS).take_while(|turn| schedule.due(*turn) <= now)
            {
                let index = (due_turn % u64::from(self.plan.devices)) as u32;
                if self.devices.can_ping(index) {
                    self.devices.ping(index);
                }
                *turn += 1;
            }
        }
        Some(schedule.due(*turn) + PING_BATCH)
    }
}
