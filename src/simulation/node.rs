//! One server process, from its start to its crash. Its threads are simulated: they take turns in random order, and
//! sometimes stall.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::audit::{Audit, Occurrence};
use super::host::Host;
use super::tls::TLS;
use super::wake_flag::WakeFlag;

use super::random::{every, one_in};
use super::storage::{DiskState, Storage, Store, StoreThread};
use crate::config::Settings;
use crate::delivery::WakeScheduler;
use crate::io::simulated::{Kernel, SimulatedDriver};
use crate::metrics::{Counters, RefusalReason};
use crate::model::{Clock, CloseReason, DeviceId, Layout, Now, Stream};
use crate::queue::Queue;
use crate::shard::{self, LinkSink, Router, Routes, Shard, ShardMessage};
use crate::store::health::{Condition, Health};
use crate::store::{Job, Notice, NoticeSink, Reply, StoreContext, Ticket, Wake};

pub const DEVICES_MAX: usize = 12;
pub const SENDERS_MAX: usize = 6;

/// How far `limits.store_queue` may be exceeded: by a multicast to every device, and by acks, which are never refused.
const QUEUE_SLACK_BYTES: usize = 32 << 10;

/// How far each partition may exceed its cache: by operations whose reads were under way, and one step of a fan-out.
const CACHE_SLACK_BYTES: usize = 128 << 10;

/// Holds the store's notices until the shards' queues have room.
#[derive(Clone, Default)]
struct NoticeBuffer(Arc<Mutex<VecDeque<Notice>>>);

impl NoticeBuffer {
    fn pop(&self) -> Option<Notice> {
        self.0.lock().pop_front()
    }
}

impl NoticeSink for NoticeBuffer {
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
enum Thread {
    Kernel,
    Shard(usize),
    Store(StoreThread),
    Router,
    Waker,
}

/// A shard, and what decides when it gets a turn.
struct ShardRunner {
    shard: Shard<SimulatedDriver>,
    wake_flag: WakeFlag,
    counters: Arc<Counters>,
    next_turn_at: Option<Duration>,
}

pub struct Node {
    pub kernel: Kernel,
    started: Duration,
    clock: Clock,
    shared: Arc<shard::Node>,
    runners: Vec<ShardRunner>,
    pub store: Store,
    pub disk: DiskState,
    store_counters: Arc<Counters>,
    health: Arc<Health>,
    notices: NoticeBuffer,
    router: Router,
    /// The capacity of each of the node's queues.
    capacity: usize,
    waker: WakeScheduler,
    wakes: Arc<Queue<(DeviceId, Wake)>>,
    unsent_claim: Option<Job>,
    /// Each thread, with the time until which it is stalled.
    threads: Vec<(Thread, Duration)>,
    /// The probability that the kernel advances an operation in a step, while faults are injected.
    kernel_pace: f32,
}

impl Node {
    pub fn start(settings: &Arc<Settings>, storage: &Storage, host: &Host, now: Duration) -> Self {
        let shards = fastrand::usize(1..=4);
        let capacity = 1 << fastrand::u32(1..11);
        let sockets = if one_in(3) { DEVICES_MAX + SENDERS_MAX + 2 } else { 256 };
        let kernel = Kernel::new(shards, sockets);
        let wake_flags: Vec<_> = (0..shards).map(|_| WakeFlag::default()).collect();
        let notices = NoticeBuffer::default();
        let layout = Layout::new(shards, if one_in(2) { shards } else { fastrand::usize(1..=shards) });
        let inboxes: Arc<[_]> = wake_flags.iter().map(|wake_flag| wake_flag.queue(capacity)).collect();
        let wakes = WakeFlag::default().queue(capacity);
        let routes = Routes {
            layout,
            inboxes: inboxes.clone(),
            wakes: wakes.clone(),
            links: Arc::new(NoLinks),
            watched: Arc::default(),
        };
        let sink = notices.clone();
        let context = StoreContext::bare(settings.clone(), Box::new(move || Box::new(sink.clone())));
        let (clock, store_counters, health) =
            (context.clock.clone(), context.counters.clone(), context.health.clone());
        let store = Store::start(storage, context, layout, capacity, host, now);
        let router = Router::new(routes);
        let shared = shard::Node::bare(settings.clone(), layout, store.jobs(), inboxes, sockets);
        let runner = |(index, wake_flag)| {
            let counters = Arc::<Counters>::default();
            let mut shard =
                Shard::new(index, kernel.driver(index), shared.clone(), counters.clone()).unwrap();
            shard.pretend_to_listen(TLS.server.clone());
            ShardRunner { shard, wake_flag, counters, next_turn_at: Some(now) }
        };
        let mut threads = vec![Thread::Kernel, Thread::Router, Thread::Waker];
        threads.extend(store.threads().into_iter().map(Thread::Store));
        Self {
            started: now,
            runners: wake_flags.into_iter().enumerate().map(runner).collect(),
            waker: WakeScheduler::new(settings.clone(), shared.network_health.clone()),
            unsent_claim: None,
            threads: threads
                .into_iter()
                .chain((0..shards).map(Thread::Shard))
                .map(|thread| (thread, now))
                .collect(),
            kernel_pace: fastrand::choice([0.3, 0.7, 0.95]).unwrap(),
            clock,
            kernel,
            shared,
            store,
            disk: DiskState::Healthy,
            store_counters,
            health,
            notices,
            router,
            capacity,
            wakes,
        }
    }

    pub fn read_clock(&self, host: &Host, time: Duration) -> Now {
        self.clock.reading(time - self.started, host.calendar(time))
    }

    /// Gives each thread about three turns. Returns the ports that wake-up datagrams were sent to.
    pub fn step(&mut self, host: &Host, time: Duration, injects_faults: bool, audit: &mut Audit) -> Vec<u16> {
        let mut datagrams = Vec::new();
        for _ in 0..3 * self.threads.len() {
            // A node of a cluster sets its clock as it runs.
            let now = self.read_clock(host, time);
            let index = fastrand::usize(..self.threads.len());
            let (thread, stalled_until) = &mut self.threads[index];
            if injects_faults && *stalled_until <= time && every(40.0) {
                *stalled_until = time + Duration::from_millis(1 << fastrand::u32(5..12));
            }
            if *stalled_until > time {
                continue;
            }
            if !matches!(thread, Thread::Store(_)) && !self.store.is_open() {
                continue;
            }
            match *thread {
                Thread::Store(thread) => {
                    if let StoreThread::Disk(_, kind) = thread {
                        let Some(delay) = self.disk.delay_of(kind) else { continue };
                        *stalled_until = time + delay;
                    }
                    self.store.turn(thread, (time, time - self.started), now, host, injects_faults)
                }

                Thread::Kernel => self.kernel.step(if injects_faults { self.kernel_pace } else { 1.0 }),
                Thread::Shard(index) => self.turn(index, time, now, audit),
                Thread::Router => self.route_notices(audit),
                Thread::Waker => datagrams.extend(self.wake(now)),
            }
        }
        self.check_memory();
        datagrams
    }

    /// A memory budget may be exceeded only by work that was admitted while there was room.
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

    pub fn has_condition(&self, condition: Condition) -> bool {
        self.health.conditions().iter().any(|(held, _)| *held == condition)
    }

    /// Whether the node has so many sockets and such long queues that a greedy sender's bottleneck is the store.
    pub fn has_spare_capacity(&self) -> bool {
        self.shared.capacity.per_shard > 4 * DEVICES_MAX && self.capacity >= 64
    }

    fn turn(&mut self, index: usize, time: Duration, now: Now, audit: &mut Audit) {
        let runner = &mut self.runners[index];
        if runner.wake_flag.take()
            || self.kernel.has_events(index)
            || runner.next_turn_at.is_some_and(|at| at <= time)
        {
            runner.next_turn_at = runner.shard.run_pass(now).map(|rest| time + rest);
            audit.count(Occurrence::FullQueue, (runner.counters.unsent_jobs.get() > 0).into());
        }
    }

    fn has_room(&self) -> bool {
        let depths = self.shared.inboxes.iter().map(|inbox| inbox.depth());
        depths.chain([self.wakes.depth()]).all(|depth| depth < self.capacity)
    }

    fn route_notices(&mut self, audit: &mut Audit) {
        while self.has_room()
            && let Some(notice) = self.notices.pop()
        {
            match notice {
                Notice::Reply(Ticket::Shard { shard, connection, serial, bytes }, reply)
                    if self.kernel.has_closed(shard.into(), connection) =>
                {
                    audit.count(Occurrence::LateReply, 1);
                    let message = ShardMessage::Reply { connection, serial, bytes, reply };
                    let is_misdelivered = self.runners[usize::from(shard)].shard.is_touched_by(message);
                    assert!(!is_misdelivered, "a reply to a closed connection reached the next in its slot");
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

    /// Describes a resource that the node still holds. It must hold none once every client has gone.
    pub fn leak(&self) -> Option<String> {
        let node_wide = [
            ("sockets", self.kernel.sockets()),
            ("counted connections", self.shared.connections.load(Relaxed)),
            ("bytes of the budget", self.shared.buffered_bytes.load(Relaxed)),
            ("bytes of limits.store_queue", self.shared.store_queue_bytes.load(Relaxed)),
            ("waiting operations", self.store_counters.waiting_operations.get() as usize),
            ("jobs", self.shared.jobs.iter().map(|jobs| jobs.depth()).sum()),
            ("wake-ups", self.waker.backlog().0),
        ];
        let mut holdings = self.runners.iter().flat_map(|runner| runner.shard.holdings()).chain(node_wide);
        holdings.find(|(_, count)| *count > 0).map(|(name, count)| format!("{count} {name} are held"))
    }

    pub fn record_totals(&self, audit: &mut Audit) {
        self.store.record_totals(audit);
        let overloaded = self
            .runners
            .iter()
            .map(|runner| runner.counters.refusals(RefusalReason::StoreBehind).get() as usize);
        audit.count(Occurrence::Overloaded, overloaded.sum());
        for (reason, occurrence) in [
            (CloseReason::Replaced, Occurrence::Replaced),
            (CloseReason::Silent, Occurrence::Silent),
            (CloseReason::Asleep, Occurrence::Sleep),
            (CloseReason::OverBudget, Occurrence::Eviction),
        ] {
            audit.count(
                occurrence,
                self.runners.iter().map(|runner| runner.counters.closes(reason).get() as usize).sum(),
            );
        }
    }
}
