//! The server between a start and a crash. What would be its threads take turns in random order, and stall.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::audit::{Audit, Seen};
use super::client::TLS;
use super::device::Device;
use super::hints::Hints;
use super::host::Host;
use super::sender::Sender;
use super::{every, one_in};
use crate::config::Settings;
use crate::counters::Counters;
use crate::delivery::Waker;
use crate::io::simulated::{Kernel, Port};
use crate::model::{Clock, CloseReason, DeviceId, Now, Stream};
use crate::queue::Queue;
use crate::shard::{self, LinkSink, Router, Shard, ShardMessage};
use crate::store::embedded::simulated::{Disk, Store};
use crate::store::{Job, Notice, NoticeSink, Reply, StoreContext, Ticket, Wake};

/// A queue's way to wake its reader. Whoever is not woken does not run, so a missed ring shows.
#[derive(Clone, Default)]
struct Bell(Arc<AtomicBool>);

impl Bell {
    fn queue<T>(&self, capacity: usize) -> Arc<Queue<T>> {
        let bell = self.clone();
        Arc::new(Queue::new(capacity, move || bell.0.store(true, Relaxed)))
    }

    fn has_rung(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

/// Where the store's notices wait for room, as its threads would.
#[derive(Clone, Default)]
struct Tray(Arc<Mutex<VecDeque<Notice>>>);

impl NoticeSink for Tray {
    fn send(&mut self, notice: Notice) {
        self.0.lock().push_back(notice);
    }

    fn flush(&mut self) {}
}

struct NoLinks;

impl LinkSink for NoLinks {
    fn answer(&self, _: usize, _: Reply) {}
    fn appended(&self, _: Stream) {}
    fn monitors_changed(&self) {}
}

#[derive(Clone, Copy)]
enum Part {
    Kernel,
    Shard(usize),
    Planner,
    Committer,
    Post,
    Waker,
}

struct Seat {
    shard: Shard<Port>,
    bell: Bell,
    counters: Arc<Counters>,
    turn_at: Option<Duration>,
}

pub struct Node {
    pub kernel: Kernel,
    started: Duration,
    clock: Clock,
    shared: Arc<shard::Node>,
    seats: Vec<Seat>,
    store: Store,
    store_bell: Bell,
    tray: Tray,
    /// In half of all nodes, as if their store were shared.
    hints: Option<Hints>,
    router: Router,
    /// Of every queue.
    capacity: usize,
    waker: Waker,
    wakes: Arc<Queue<(DeviceId, Wake)>>,
    unsent_claim: Option<Job>,
    /// Each with the time until which it is stalled.
    parts: Vec<(Part, Duration)>,
    /// The odds that the kernel gets on with an operation in a stormy step.
    pace: f32,
}

impl Node {
    pub fn start(settings: &Arc<Settings>, disk: &Disk, host: &Host, now: Duration) -> Self {
        let (shards, capacity) = (fastrand::usize(1..=4), 1 << fastrand::u32(1..11));
        let sockets = if one_in(3) { Device::MAX + Sender::MAX + 2 } else { 256 };
        let (kernel, bells) = (Kernel::new(shards, sockets), (0..shards).map(|_| Bell::default()));
        let (bells, store_bell, tray) = (bells.collect::<Vec<_>>(), Bell::default(), Tray::default());
        let inboxes: Arc<[_]> = bells.iter().map(|bell| bell.queue(capacity)).collect();
        let wakes = Bell::default().queue(capacity);
        let router = Router::new(inboxes.clone(), wakes.clone(), Arc::new(NoLinks));
        let shared = shard::Node::bare(settings.clone(), store_bell.queue(capacity), inboxes, sockets);
        let seat = |(index, bell)| {
            let counters = Arc::<Counters>::default();
            let mut shard =
                Shard::new(index, kernel.driver(index), shared.clone(), counters.clone()).unwrap();
            shard.pretend_to_listen(TLS.server.clone());
            Seat { shard, bell, counters, turn_at: Some(now) }
        };
        let sink = tray.clone();
        let context = StoreContext::bare(settings.clone(), Box::new(move || Box::new(sink.clone())));
        let clock = context.clock.clone();
        let store =
            Store::start(disk.clone(), context, shared.jobs.clone(), host.calendar(now), host.uptime(now));
        let parts = [Part::Kernel, Part::Planner, Part::Committer, Part::Post, Part::Waker];
        Self {
            started: now,
            seats: bells.into_iter().enumerate().map(seat).collect(),
            hints: one_in(2).then(Hints::default),
            waker: Waker::new(settings.clone(), shared.coverage.clone()),
            unsent_claim: None,
            parts: parts.into_iter().chain((0..shards).map(Part::Shard)).map(|part| (part, now)).collect(),
            pace: fastrand::choice([0.3, 0.7, 0.95]).unwrap(),
            clock,
            kernel,
            shared,
            store,
            store_bell,
            tray,
            router,
            capacity,
            wakes,
        }
    }

    pub fn read_clock(&self, host: &Host, time: Duration) -> Now {
        self.clock.reading(time - self.started, host.calendar(time))
    }

    /// Gives the ports that datagrams were sent to.
    pub fn step(&mut self, host: &Host, time: Duration, is_stormy: bool, audit: &mut Audit) -> Vec<u16> {
        let now = self.read_clock(host, time);
        let mut datagrams = Vec::new();
        for _ in 0..3 * self.parts.len() {
            let index = fastrand::usize(..self.parts.len());
            let (part, stalled_until) = &mut self.parts[index];
            if is_stormy && *stalled_until <= time && every(40.0) {
                *stalled_until = time + Duration::from_millis(1 << fastrand::u32(5..12));
            }
            match *part {
                _ if *stalled_until > time => {}
                Part::Kernel => self.kernel.step(if is_stormy { self.pace } else { 1.0 }),
                Part::Shard(index) => self.turn(index, time, now, audit),
                Part::Planner => {
                    for _ in 0..fastrand::u32(1..8) {
                        if self.tray.0.lock().is_empty() {
                            self.store.plan(now, self.store_bell.has_rung());
                        }
                    }
                }
                Part::Committer if is_stormy && !one_in(4) => {}
                Part::Committer => self.store.commit(),
                Part::Post => self.post(time, is_stormy, audit),
                Part::Waker => datagrams.extend(self.wake(now)),
            }
        }
        datagrams
    }

    fn turn(&mut self, index: usize, time: Duration, now: Now, audit: &mut Audit) {
        let seat = &mut self.seats[index];
        if seat.bell.has_rung() || self.kernel.has_events(index) || seat.turn_at.is_some_and(|at| at <= time)
        {
            seat.turn_at = seat.shard.turn(now).map(|rest| time + rest);
            audit.count(Seen::FullQueue, (seat.counters.unsent_jobs.get() > 0).into());
        }
    }

    fn next_notice(&mut self, time: Duration, is_stormy: bool, audit: &mut Audit) -> Option<Notice> {
        let mut notices = std::iter::from_fn(|| self.tray.0.lock().pop_front());
        let Some(hints) = &mut self.hints else { return notices.next() };
        hints
            .take_due(time)
            .or_else(|| notices.find_map(|notice| hints.intercept(notice, time, is_stormy, audit)))
    }

    fn has_room(&self) -> bool {
        let depths = self.shared.inboxes.iter().map(|inbox| inbox.depth());
        depths.chain([self.wakes.depth()]).all(|depth| depth < self.capacity)
    }

    fn post(&mut self, time: Duration, is_stormy: bool, audit: &mut Audit) {
        while self.has_room()
            && let Some(notice) = self.next_notice(time, is_stormy, audit)
        {
            match notice {
                Notice::Reply(Ticket::Shard { shard, connection, serial }, reply)
                    if self.kernel.has_closed(shard.into(), connection) =>
                {
                    audit.count(Seen::LateReply, 1);
                    let letter = ShardMessage::Reply { connection, serial, reply };
                    let is_misled = self.seats[usize::from(shard)].shard.is_touched_by(letter);
                    assert!(!is_misled, "a reply to a closed connection reached the next in its slot");
                }
                notice => self.router.send(notice),
            }
        }
        self.router.flush();
    }

    fn wake(&mut self, now: Now) -> Vec<u16> {
        let wakes = std::iter::from_fn(|| self.wakes.pop());
        let dispatches = wakes.filter_map(|(device, wake)| self.waker.handle(device, wake, now));
        let ports = dispatches.map(|dispatch| dispatch.address.target.port()).collect();
        while self.unsent_claim.is_none()
            && let Some(request) = self.waker.poll_request(now)
        {
            self.unsent_claim = Some(Job { request, ticket: None });
            self.send_claim();
        }
        self.send_claim();
        ports
    }

    fn send_claim(&mut self) {
        self.unsent_claim = self.unsent_claim.take().and_then(|job| self.shared.jobs.push(job).err());
        self.shared.jobs.notify();
    }

    /// Names something that it holds, as it must not once every client has gone.
    pub fn leak(&self) -> Option<String> {
        let own = [
            ("sockets", self.kernel.sockets()),
            ("counted connections", self.shared.connections.load(Relaxed)),
            ("bytes of the budget", self.shared.buffered_bytes.load(Relaxed)),
            ("jobs", self.shared.jobs.depth()),
            ("wake-ups", self.waker.backlog().0),
        ];
        let mut holdings = self.seats.iter().flat_map(|seat| seat.shard.holdings()).chain(own);
        holdings.find(|(_, count)| *count > 0).map(|(name, count)| format!("{count} {name} are held"))
    }

    pub fn tally(&self, audit: &mut Audit) {
        audit.count(Seen::DiskError, self.store.failures);
        for (reason, seen) in [
            (CloseReason::Replaced, Seen::Replaced),
            (CloseReason::Silent, Seen::Silent),
            (CloseReason::Asleep, Seen::Sleep),
            (CloseReason::OverBudget, Seen::Eviction),
        ] {
            audit
                .count(seen, self.seats.iter().map(|seat| seat.counters.closes(reason).get() as usize).sum());
        }
    }
}
