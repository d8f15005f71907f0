//! A partition's pass: it takes events and work, and hands the disk its tasks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::checkpoints::Budget;
use super::fan_outs::{Broadcasts, FanOuts};
use super::messages::{Event, Reader, ReplyTo, Work, refuse, refuse_client};
use super::multicasts::Multicasts;
use super::outbox::Outbox;
use super::peers::{Inbox, Peers, Phase, Shared};
use super::reporter::Reporter;
use super::storage::Storage;
use super::sweep::Sweeper;
use super::tasks::{Executor, FetchResults};
use super::timekeeper::Timekeeper;
use super::waiting::Waiting;
use super::watchdog::Watchdog;
use crate::config::Settings;
use crate::counters::Counters;
use crate::mailbox::{Ids, Key, Operation, Read};
use crate::model::{Clock, Layout, MessageId, Now, Stream, Stripe, Stripes, Tick};
use crate::store::embedded::cache::Found;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys::ID_LEASE;
use crate::store::embedded::recovery::Recovered;
use crate::store::{Class, FleetTable, NoticeSink, Timeouts};

/// A cap on the work of one pass.
const EVENTS_PER_PASS: usize = 64;

pub struct Setup<'a> {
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
pub enum Next {
    AtOnce,
    /// Another thread's queue is full, and will not say when it has room.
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
    pub(super) ids: Ids,
    pub(super) id_ceiling: MessageId,

    /// A job whose partition is too far behind to be sent it.
    pub(super) held: Option<Work>,
    /// Other partitions' effects that wait for room, each batch with its size.
    pub(super) inbound: VecDeque<(usize, Work)>,
    pub(super) waiting: Waiting,
    /// How much of what it has taken and not ended [`Work::is_uncounted`].
    pub(super) uncounted: usize,
    pub(super) done_since_own_work: usize,
    /// One that waits for a reader.
    pub(super) sweeper_read: Option<Read>,
    /// The readers that fan-outs and sweeps are using.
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
        Setup { thread, shared, recovered, settings, fleets, counters, clock, executor }: Setup,
    ) -> Self {
        let (layout, now) = (recovered.run.layout, recovered.now);
        let stripes = layout.stripes(thread);
        let (mut fan_outs, mut broadcasts, mut event_bytes) = (FanOuts::default(), Broadcasts::default(), 0);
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
        let (budget, timeouts) = (Budget::new(&settings, layout.threads()), Timeouts::of(&settings.limits));
        Self {
            thread,
            layout,
            clock,
            now,
            phase: Phase::Starting,
            peers: Peers::new(shared),
            storage: Storage::new(thread, budget, executor, Watchdog::new(timeouts.stalled, now.tick), now),
            ids: Ids { last: MessageId(recovered.last_id.0 + thread as u64), step: layout.threads() as u64 },
            id_ceiling: MessageId(recovered.last_id.0 + ID_LEASE),
            held: None,
            inbound: VecDeque::new(),
            waiting: Waiting::new(timeouts.behind),
            uncounted: 0,
            done_since_own_work: 0,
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

    /// Lets it start work of its own.
    pub fn run(&mut self) {
        if self.phase == Phase::Starting {
            self.phase = Phase::Running;
        }
    }

    pub fn stop(&mut self) {
        if self.phase < Phase::Draining {
            self.phase = Phase::Draining;
        }
    }

    /// Whether it has been stopped, and the tables hold all that it has written.
    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closing && self.storage.is_caught_up()
    }

    /// Whether it has come to rest since this was last asked, and has memory for the allocator to give back.
    pub fn take_freed_memory(&mut self) -> bool {
        std::mem::take(&mut self.has_freed_memory)
    }

    /// The thread `is_busy` if more input is likely to be waiting.
    /// After an error nothing more may be called but [`Self::abandon`].
    pub fn pass(&mut self, now: Now, is_busy: bool, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        self.now = now;
        if now.tick >= self.time.next_due() && self.phase < Phase::Closing {
            self.tick()?;
        }
        for _ in 0..EVENTS_PER_PASS {
            let Some(event) = self.inbox().events.pop() else { break };
            self.on_event(event, sink)?;
        }
        // Its own work comes first, since jobs could take all the room there is. It takes only part.
        self.start_own_work(sink)?;
        self.take_work(sink)?;
        self.start_reads();
        self.refuse_expired(sink);
        self.release_answers(sink);
        self.advance_phase();
        if self.storage.submit_tasks(now, is_busy, self.waiting.has_stale_reads()) {
            self.shrink();
        }
        self.reporter.flush(self.storage.cache.unwritten_bytes(), &self.peers.shared.space, sink);
        self.reporter.note_state(
            self.waiting.count(),
            self.storage.watchdog.complaint().filter(|_| !self.shared().is_read_only.load(Ordering::Relaxed)),
            self.thread,
            &self.peers.shared,
        );
        self.peers.flush();
        Ok(())
    }

    /// The queue of jobs must already have been told that the thread may sleep.
    pub fn next(&self, sink: &dyn NoticeSink) -> Next {
        let has_work = self.has_work(sink) || self.storage.journal.is_gathering();
        if has_work
            || !self.inbox().events.is_empty()
            || self.shared().has_failed()
            || self.next_phase().is_some()
        {
            Next::AtOnce
        } else if self.held.is_some() || sink.backlog() > 0 {
            Next::Soon
        } else if self.phase == Phase::Closing {
            Next::At(self.now.tick.next())
        } else {
            Next::At(self.storage.journal.next_due().into_iter().fold(self.time.next_due(), Tick::min))
        }
    }

    /// Refuses everyone who waits on it.
    pub fn abandon(mut self, sink: &mut dyn NoticeSink) {
        self.reporter.note_state(0, None, self.thread, &self.peers.shared);
        let unanswered = self
            .storage
            .journal
            .unanswered()
            .chain(self.outbox.unanswered())
            .chain(self.multicasts.unanswered());
        unanswered.for_each(|reply_to| refuse_client(reply_to, sink));
        self.held.into_iter().chain(self.waiting.into_work()).for_each(|work| refuse(work, sink));
    }

    fn tick(&mut self) -> Result<(), Fault> {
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

    fn on_event(&mut self, event: Event, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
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
            Event::Failed(fault) => return Err(fault),
            Event::Effects { thread, through, effects } => {
                let count = effects.len();
                let operation = Operation::Apply { source: self.layout.stripes(thread).start, effects };
                let work = Work::own(operation, ReplyTo::Outbox { thread, through });
                // Subscriptions are answered only once these have been applied.
                self.inbound.push_back((count, Work { class: Class::Device, ..work }));
            }
            Event::Applied { thread, through } => self.outbox.on_applied(thread, through),
            Event::MulticastPart { slot, index, reply } => {
                if let Some((reply_to, reply)) = self.multicasts.on_part(slot, index, reply) {
                    self.reply(reply_to, reply, sink);
                }
            }
            Event::FanOutFinished(fan_out) => self.broadcasts.on_finished(fan_out),
        }
        Ok(())
    }

    fn on_fetched(&mut self, results: FetchResults, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        self.storage.watchdog.fetches.end();
        self.background_reads -=
            usize::from(results.first().is_some_and(|(reader, _)| reader.is_background()));
        for (reader, found) in results {
            match reader {
                Reader::Line(id) => self.resume(id, found, sink)?,
                Reader::Sweeper => match found.map(|mut found| found.pop()) {
                    Ok(Some(Found::Unreadable(_, fault))) | Err(fault) => {
                        self.shared().note_read_fault(fault);
                        self.sweeper.on_read_failed();
                    }
                    Ok(found) => found.into_iter().for_each(|found| self.sweeper.on_read(found)),
                },
            }
        }
        Ok(())
    }

    /// The next phase of a stop, if its time has come.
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

    /// Frees what a burst made it allocate.
    fn shrink(&mut self) {
        self.storage.journal.shrink();
        self.waiting.shrink();
        self.outbox.shrink();
        self.sweeper.shrink();
        self.has_freed_memory = true;
    }
}
