//! The server between a start and a crash. What would be its threads take turns in random order, and stall.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::audit::{Audit, Seen};
use super::bell::Bell;
use super::client::TLS;
use super::device::Device;
use super::host::Host;
use super::sender::Sender;
use super::storage::{DiskState, Storage, Store, StoreThread};
use super::{every, one_in};
use crate::config::Settings;
use crate::delivery::Waker;
use crate::io::simulated::{Kernel, Port};
use crate::metrics::{Counters, Denial};
use crate::model::{Clock, CloseReason, DeviceId, Layout, Now, Stream};
use crate::queue::Queue;
use crate::shard::{self, LinkSink, Router, Routes, Shard, ShardMessage};
use crate::store::health::{Condition, Health};
use crate::store::{Job, Notice, NoticeSink, Reply, StoreContext, Ticket, Wake};

/// A multicast to every device, and acks, which are never refused.
const QUEUE_SLACK_BYTES: usize = 32 << 10;

/// For each partition: the operations whose reads were under way, and a step of a fan-out.
const CACHE_SLACK_BYTES: usize = 128 << 10;

/// Where the store's notices wait for room.
#[derive(Clone, Default)]
struct Tray(Arc<Mutex<VecDeque<Notice>>>);

impl Tray {
    fn take(&self) -> Option<Notice> {
        self.0.lock().pop_front()
    }
}

impl NoticeSink for Tray {
    fn send(&mut self, notice: Notice) {
        self.0.lock().push_back(notice);
    }

    fn flush(&mut self) {}

    fn backlog(&self) -> usize {
        self.0.lock().len()
    }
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
    Store(StoreThread),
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
    pub store: Store,
    pub disk: DiskState,
    store_counters: Arc<Counters>,
    health: Arc<Health>,
    tray: Tray,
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
    pub fn start(settings: &Arc<Settings>, storage: &Storage, host: &Host, now: Duration) -> Self {
        let (shards, capacity) = (fastrand::usize(1..=4), 1 << fastrand::u32(1..11));
        let sockets = if one_in(3) { Device::MAX + Sender::MAX + 2 } else { 256 };
        let (kernel, bells) = (Kernel::new(shards, sockets), (0..shards).map(|_| Bell::default()));
        let (bells, tray) = (bells.collect::<Vec<_>>(), Tray::default());
        let layout = Layout::new(shards, if one_in(2) { shards } else { fastrand::usize(1..=shards) });
        let inboxes: Arc<[_]> = bells.iter().map(|bell| bell.queue(capacity)).collect();
        let wakes = Bell::default().queue(capacity);
        let routes = Routes {
            layout,
            inboxes: inboxes.clone(),
            wakes: wakes.clone(),
            links: Arc::new(NoLinks),
            watched: Arc::default(),
        };
        let sink = tray.clone();
        let context = StoreContext::bare(settings.clone(), Box::new(move || Box::new(sink.clone())));
        let (clock, store_counters, health) =
            (context.clock.clone(), context.counters.clone(), context.health.clone());
        let store = Store::start(storage, context, layout, capacity, host, now);
        let (router, shared) = (
            Router::new(routes),
            shard::Node::bare(settings.clone(), layout, store.jobs(), inboxes, sockets),
        );
        let seat = |(index, bell)| {
            let counters = Arc::<Counters>::default();
            let mut shard =
                Shard::new(index, kernel.driver(index), shared.clone(), counters.clone()).unwrap();
            shard.pretend_to_listen(TLS.server.clone());
            Seat { shard, bell, counters, turn_at: Some(now) }
        };
        let mut parts = vec![Part::Kernel, Part::Post, Part::Waker];
        parts.extend(store.threads().into_iter().map(Part::Store));
        Self {
            started: now,
            seats: bells.into_iter().enumerate().map(seat).collect(),
            waker: Waker::new(settings.clone(), shared.coverage.clone()),
            unsent_claim: None,
            parts: parts.into_iter().chain((0..shards).map(Part::Shard)).map(|part| (part, now)).collect(),
            pace: fastrand::choice([0.3, 0.7, 0.95]).unwrap(),
            clock,
            kernel,
            shared,
            store,
            disk: DiskState::Sound,
            store_counters,
            health,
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
        let mut datagrams = Vec::new();
        for _ in 0..3 * self.parts.len() {
            // A node of a cluster sets its clock as it runs.
            let now = self.read_clock(host, time);
            let index = fastrand::usize(..self.parts.len());
            let (part, stalled_until) = &mut self.parts[index];
            if is_stormy && *stalled_until <= time && every(40.0) {
                *stalled_until = time + Duration::from_millis(1 << fastrand::u32(5..12));
            }
            match *part {
                _ if *stalled_until > time => {}
                Part::Store(thread) => {
                    if let StoreThread::Disk(_, kind) = thread {
                        let Some(delay) = self.disk.delay_of(kind) else { continue };
                        *stalled_until = time + delay;
                    }
                    self.store.turn(thread, (time, time - self.started), now, host, is_stormy)
                }
                _ if !self.store.is_open() => {}
                Part::Kernel => self.kernel.step(if is_stormy { self.pace } else { 1.0 }),
                Part::Shard(index) => self.turn(index, time, now, audit),
                Part::Post => self.post(audit),
                Part::Waker => datagrams.extend(self.wake(now)),
            }
        }
        self.check_memory();
        datagrams
    }

    /// The budgets may be passed only by what was let in while there was room.
    fn check_memory(&self) {
        let settings = &self.shared.site.settings;
        let queued = self.shared.store_queue_bytes.load(Relaxed);
        assert!(
            queued <= settings.limits.store_queue.bytes() + QUEUE_SLACK_BYTES,
            "{queued} bytes wait for the store"
        );
        let (threads, unwritten) = (self.shared.layout.threads(), self.store.unwritten_bytes());
        let budget = settings.embedded.memory_for(threads) + threads * CACHE_SLACK_BYTES;
        assert!(unwritten <= budget, "{unwritten} bytes wait for the disk");
    }

    pub fn is(&self, condition: Condition) -> bool {
        self.health.conditions().iter().any(|(held, _)| *held == condition)
    }

    /// Whether a greedy client would find its store the bottleneck, rather than its sockets or its queues.
    pub fn is_roomy(&self) -> bool {
        self.shared.capacity.each_shard > 4 * Device::MAX && self.capacity >= 64
    }

    fn turn(&mut self, index: usize, time: Duration, now: Now, audit: &mut Audit) {
        let seat = &mut self.seats[index];
        if seat.bell.has_rung() || self.kernel.has_events(index) || seat.turn_at.is_some_and(|at| at <= time)
        {
            seat.turn_at = seat.shard.turn(now).map(|rest| time + rest);
            audit.count(Seen::FullQueue, (seat.counters.unsent_jobs.get() > 0).into());
        }
    }

    fn has_room(&self) -> bool {
        let depths = self.shared.inboxes.iter().map(|inbox| inbox.depth());
        depths.chain([self.wakes.depth()]).all(|depth| depth < self.capacity)
    }

    fn post(&mut self, audit: &mut Audit) {
        while self.has_room()
            && let Some(notice) = self.tray.take()
        {
            match notice {
                Notice::Reply(Ticket::Shard { shard, connection, serial, bytes }, reply)
                    if self.kernel.has_closed(shard.into(), connection) =>
                {
                    audit.count(Seen::LateReply, 1);
                    let message = ShardMessage::Reply { connection, serial, bytes, reply };
                    let is_misled = self.seats[usize::from(shard)].shard.is_touched_by(message);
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
            self.unsent_claim = Some(Job::new(request, None));
            self.send_claim();
        }
        self.send_claim();
        ports
    }

    fn send_claim(&mut self) {
        self.unsent_claim = self.unsent_claim.take().and_then(|job| self.shared.jobs[0].push(job).err());
        self.shared.jobs[0].notify();
    }

    /// Names something that it holds, as it must not once every client has gone.
    pub fn leak(&self) -> Option<String> {
        let own = [
            ("sockets", self.kernel.sockets()),
            ("counted connections", self.shared.connections.load(Relaxed)),
            ("bytes of the budget", self.shared.buffered_bytes.load(Relaxed)),
            ("bytes of limits.store_queue", self.shared.store_queue_bytes.load(Relaxed)),
            ("waiting operations", self.store_counters.waiting_operations.get() as usize),
            ("jobs", self.shared.jobs.iter().map(|jobs| jobs.depth()).sum()),
            ("wake-ups", self.waker.backlog().0),
        ];
        let mut holdings = self.seats.iter().flat_map(|seat| seat.shard.holdings()).chain(own);
        holdings.find(|(_, count)| *count > 0).map(|(name, count)| format!("{count} {name} are held"))
    }

    pub fn tally(&self, audit: &mut Audit) {
        self.store.tally(audit);
        let overloaded =
            self.seats.iter().map(|seat| seat.counters.refusals(Denial::StoreBehind).get() as usize);
        audit.count(Seen::Overloaded, overloaded.sum());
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
