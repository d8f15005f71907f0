//! The [`Partition`] type and its pass, which takes events and work, and submits tasks to the disk threads.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::checkpoints::Budget;
use super::fan_outs::{Broadcasts, FanOuts};
use super::messages::{Event, FetchResults, ReplyTo, Requester, Work, refuse, refuse_client};
use super::multicasts::Multicasts;
use super::outbox::Outbox;
use super::peers::{Inbox, Peers, Phase, Shared};
use super::reporter::Reporter;
use super::storage::Storage;
use super::sweep::Sweeper;
use super::tasks::Executor;
use super::timekeeper::Timekeeper;
use super::waiting::Waiting;
use super::watchdog::Watchdog;
use crate::config::Settings;
use crate::mailbox::{IdSequence, Key, Operation, Read};
use crate::metrics::Counters;
use crate::model::{Clock, Layout, MessageId, Now, Stream, Stripe, Stripes, Tick};
use crate::store::embedded::cache::Found;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys::ID_LEASE;
use crate::store::embedded::recovery::Recovered;
use crate::store::{Class, FleetTable, NoticeSink, Timeouts};

/// A cap on the work of one pass.
const EVENTS_PER_PASS: usize = 64;

pub struct PartitionSetup<'a> {
    pub thread: usize,
    pub shared: Arc<Shared>,
    pub recovered: &'a Recovered,
    pub settings: Arc<Settings>,
    pub fleets: Arc<FleetTable>,
    pub counters: Arc<Counters>,
    pub clock: Clock,
    pub executor: Box<dyn Executor>,
}

/// When the next pass is due, if nothing wakes the thread first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NextPass {
    Immediately,
    /// Another thread's queue is full, and nothing signals when it has room, so it must be polled.
    Soon,
    At(Tick),
}

pub struct Partition {
    pub(super) thread: usize,
    pub(super) layout: Layout,
    pub(super) stripes: Stripes,
    pub(super) settings: Arc<Settings>,
    pub(super) fleets: Arc<FleetTable>,
    pub(super) clock: Clock,
    pub(super) now: Now,
    pub(super) phase: Phase,
    pub(super) peers: Peers,
    pub(super) storage: Storage,
    pub(super) ids: IdSequence,
    pub(super) id_ceiling: MessageId,

    /// A job that cannot be forwarded yet, because the partition that owns it is too far behind.
    pub(super) held: Option<Work>,
    /// Batches of effects from other partitions that wait for room, each with its number of effects.
    pub(super) inbound: VecDeque<(usize, Work)>,
    pub(super) waiting: Waiting,
    /// How many unfinished operations are [`Work::is_uncounted`].
    pub(super) uncounted: usize,
    /// Clients' operations that have been done since background work last had a turn.
    pub(super) done_since_background_work: usize,
    /// A read of the sweeper's that is waiting for a reader thread.
    pub(super) sweeper_read: Option<Read>,
    /// How many reader threads fan-outs and sweeps are using.
    pub(super) background_reads: usize,
    pub(super) outbox: Outbox,
    pub(super) multicasts: Multicasts,
    pub(super) fan_outs: FanOuts,
    pub(super) broadcasts: Broadcasts,
    pub(super) sweeper: Sweeper,
    pub(super) time: Timekeeper,
    pub(super) reporter: Reporter,
    has_freed_memory: bool,
    pub(super) scratch: Vec<u8>,
}

impl Partition {
    pub fn new(
        PartitionSetup { thread, shared, recovered, settings, fleets, counters, clock, executor }: PartitionSetup,
    ) -> Self {
        let layout = recovered.run.layout;
        let now = recovered.now;
        let stripes = layout.stripes(thread);
        let mut fan_outs = FanOuts::default();
        let mut broadcasts = Broadcasts::default();
        let mut event_bytes = 0;
        for (fan_out, members) in &recovered.fan_outs {
            if stripes.contains(&fan_out.start) {
                shared.space.add_promised(fan_outs.push(*fan_out, *members));
            }
            if stripes.contains(&Stripe::of_address(&fan_out.address)) {
                broadcasts.add(fan_out.address, fan_out.broadcast, 1);
            }
        }
        let extents =
            recovered.extents.iter().filter(|extent| stripes.contains(&Stripe::of_stream(extent.stream)));
        for extent in extents.clone().filter(|extent| matches!(extent.stream, Stream::Monitor(_))) {
            event_bytes += extent.bytes;
        }
        let budget = Budget::new(&settings, layout.threads());
        let timeouts = Timeouts::of(&settings.limits);
        Self {
            thread,
            layout,
            clock,
            now,
            phase: Phase::Starting,
            peers: Peers::new(shared),
            storage: Storage::new(thread, budget, executor, Watchdog::new(timeouts.stalled, now.tick), now),
            ids: IdSequence {
                last: MessageId(recovered.last_id.0 + thread as u64),
                step: layout.threads() as u64,
            },
            id_ceiling: MessageId(recovered.last_id.0 + ID_LEASE),
            held: None,
            inbound: VecDeque::new(),
            waiting: Waiting::new(timeouts.behind),
            uncounted: 0,
            done_since_background_work: 0,
            sweeper_read: None,
            background_reads: 0,
            outbox: Outbox::new(thread, layout),
            multicasts: Multicasts::default(),
            fan_outs,
            broadcasts,
            sweeper: Sweeper::new(stripes.clone(), extents.map(|extent| extent.stream)),
            time: Timekeeper::new(recovered.metadata.clone(), *settings.limits.absence, now),
            reporter: Reporter::new(counters, event_bytes),
            has_freed_memory: false,
            scratch: Vec::new(),
            stripes,
            settings,
            fleets,
        }
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.peers.shared
    }

    pub(super) fn inbox(&self) -> &Inbox {
        &self.peers.shared.inboxes[self.thread]
    }

    /// Lets the partition start fan-outs and sweeps.
    pub fn allow_background_work(&mut self) {
        if self.phase == Phase::Starting {
            self.phase = Phase::Running;
        }
    }

    pub fn stop(&mut self) {
        if self.phase < Phase::Draining {
            self.phase = Phase::Draining;
        }
    }

    /// Whether the partition has been stopped, and the tables hold everything that it wrote.
    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closing && self.storage.is_caught_up()
    }

    /// Whether the partition has become idle since the last call, and so has freed memory that the allocator could
    /// return.
    pub fn take_freed_memory(&mut self) -> bool {
        std::mem::take(&mut self.has_freed_memory)
    }

    /// Does a bounded amount of work. `is_busy` means that more input is probably waiting for the thread. After an
    /// error, only [`Self::abandon`] may be called.
    pub fn pass(&mut self, now: Now, is_busy: bool, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        self.now = now;
        if now.tick >= self.time.next_due() && self.phase < Phase::Closing {
            self.tick()?;
        }
        for _ in 0..EVENTS_PER_PASS {
            let Some(event) = self.inbox().events.pop() else { break };
            self.on_event(event, sink)?;
        }
        // Background work goes first, since jobs could take all the room. It takes only part of the room itself.
        self.start_background_work(sink)?;
        self.take_work(sink)?;
        self.start_reads();
        self.refuse_expired(sink);
        self.release_answers(sink);
        self.advance_phase();
        if self.storage.submit_tasks(now, is_busy, self.waiting.has_stale_reads()) {
            self.shrink();
        }
        self.reporter.flush(self.storage.cache.unwritten_bytes(), &self.peers.shared.space, sink);
        let is_read_only = self.shared().is_read_only.load(Ordering::Relaxed);
        let stall = if is_read_only { None } else { self.storage.watchdog.stall() };
        self.reporter.note_state(self.waiting.count(), stall, self.thread, &self.peers.shared);
        self.peers.flush();
        Ok(())
    }

    /// When the next pass is due. The job queue must already have been told that the thread may sleep.
    pub fn next(&self, sink: &dyn NoticeSink) -> NextPass {
        let has_work = self.has_work(sink) || self.storage.journal.is_gathering();
        if has_work
            || !self.inbox().events.is_empty()
            || self.shared().has_failed()
            || self.next_phase().is_some()
        {
            NextPass::Immediately
        } else if self.held.is_some() || sink.backlog() > 0 {
            NextPass::Soon
        } else if self.phase == Phase::Closing {
            NextPass::At(self.now.tick.next())
        } else {
            let tick_due = self.time.next_due();
            NextPass::At(self.storage.journal.next_due().map_or(tick_due, |due| due.min(tick_due)))
        }
    }

    /// Ends the partition, and refuses every request that it has not answered.
    pub fn abandon(mut self, sink: &mut dyn NoticeSink) {
        self.reporter.note_state(0, None, self.thread, &self.peers.shared);
        let unanswered = self
            .storage
            .journal
            .unanswered()
            .chain(self.outbox.unanswered())
            .chain(self.multicasts.unanswered());
        for reply_to in unanswered {
            refuse_client(reply_to, sink);
        }
        for work in self.held.into_iter().chain(self.waiting.into_work()) {
            refuse(work, sink);
        }
    }

    fn tick(&mut self) -> Result<(), StorageError> {
        self.time.tick(self.now);
        self.sweeper.on_tick(self.now);
        self.storage.on_tick(self.now);
        self.waiting.on_tick(self.now.tick);
        self.fan_outs.on_tick();
        if self.stripes.start == Stripe(0)
            && self.write_refusal().is_none()
            && self.time.must_save(self.now, &self.reporter.counters)
        {
            self.storage.put(Key::METADATA, &self.time.metadata)?;
        }
        Ok(())
    }

    fn on_event(&mut self, event: Event, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        match event {
            Event::Written(synced, frame) => {
                self.storage.on_appended(synced, frame, self.now.tick);
                self.inbox().synced.store(synced, Ordering::SeqCst);
            }
            Event::Fetched(results) => self.on_fetched(results, sink)?,
            Event::Checkpointed(deadlines) => {
                self.storage.on_checkpointed();
                self.waiting.on_checkpoint();
                self.sweeper.on_checkpoint(deadlines);
            }
            Event::Failed(error) => return Err(error),
            Event::Effects { thread, through, effects } => {
                let count = effects.len();
                let operation = Operation::Apply { source: self.layout.stripes(thread).start, effects };
                let work = Work::internal(operation, ReplyTo::Outbox { thread, through });
                // Effects get the highest class, since subscriptions are answered only once theirs have been applied.
                self.inbound.push_back((count, Work { class: Class::Device, ..work }));
            }
            Event::Applied { thread, through } => self.outbox.on_applied(thread, through),
            Event::MulticastPart { multicast_id, index, reply } => {
                if let Some((reply_to, reply)) = self.multicasts.on_part(multicast_id, index, reply) {
                    self.reply(reply_to, reply, sink);
                }
            }
            Event::FanOutFinished(fan_out) => self.broadcasts.on_finished(fan_out),
        }
        Ok(())
    }

    fn on_fetched(&mut self, results: FetchResults, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        self.storage.watchdog.fetches.end();
        self.background_reads -=
            usize::from(results.first().is_some_and(|(requester, _)| requester.is_background()));
        for (requester, found) in results {
            match requester {
                Requester::Queue(id) => self.resume(id, found, sink)?,
                Requester::Sweeper => match found.map(|mut found| found.pop()) {
                    Ok(Some(Found::Unreadable(_, error))) | Err(error) => {
                        self.shared().note_read_error(error);
                        self.sweeper.on_read_failed();
                    }
                    Ok(Some(found)) => self.sweeper.on_read(found),
                    Ok(None) => {}
                },
            }
        }
        Ok(())
    }

    /// The next phase of a stop, if the partition is ready for it.
    fn next_phase(&self) -> Option<Phase> {
        let is_idle = || self.inbox().forwarded.is_empty() && self.waiting.count() == 0;
        let has_answered =
            || self.storage.journal.is_answered() && self.outbox.count() == 0 && self.multicasts.is_empty();
        match self.phase {
            Phase::Draining if self.held.is_none() && self.inbox().jobs.depth() == 0 => Some(Phase::Drained),
            Phase::Drained
                if self.shared().have_all_reached(Phase::Drained) && is_idle() && has_answered() =>
            {
                Some(Phase::Settled)
            }
            Phase::Settled if self.shared().have_all_reached(Phase::Settled) && is_idle() => {
                Some(Phase::Closing)
            }
            _ => None,
        }
    }

    fn advance_phase(&mut self) {
        if let Some(phase) = self.next_phase() {
            self.phase = phase;
            self.shared().note_reached(phase);
        }
        if self.phase == Phase::Closing {
            self.storage.checkpoints.request_all();
        }
    }

    /// Frees the memory that a burst of work allocated.
    fn shrink(&mut self) {
        self.storage.journal.shrink();
        self.waiting.shrink();
        self.outbox.shrink();
        self.sweeper.shrink();
        self.has_freed_memory = true;
    }
}
