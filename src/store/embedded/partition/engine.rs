//! A partition's pass: it takes events and work, runs the rules, and acts on what they decide.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::blocked::{Attempt, Blocked};
use super::checkpoints::Budget;
use super::fan_outs::{Broadcasts, FanOuts, promised_bytes};
use super::messages::{Event, Reader, ReplyTo, Work, refuse, refuse_client};
use super::multicasts::Multicasts;
use super::outbox::Outbox;
use super::peers::{Inbox, Peers, Phase, Shared};
use super::reporter::Reporter;
use super::storage::Storage;
use super::sweep::Sweeper;
use super::tasks::Executor;
use super::timekeeper::Timekeeper;
use crate::config::Settings;
use crate::counters::Counters;
use crate::mailbox::{
    self, Changes, Context, Effect, Error, Ids, Key, Operation, Signal, Step, Subject, Transaction,
};
use crate::model::{Clock, Layout, MessageId, Now, Stream, Stripe, Stripes, Tick};
use crate::store::embedded::cache::{Found, View};
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys::{self, ID_LEASE};
use crate::store::embedded::recovery::Recovered;
use crate::store::{Notice, NoticeSink, Refusal, Reply, Request};

// Caps on the work of one pass, so that no source starves the others, nor the thread's sockets.
const WORK_PER_PASS: usize = 256;
const EFFECTS_PER_PASS: usize = 1024;
const EVENTS_PER_PASS: usize = 64;

// Past any of these, new work stays in its queue.
const BLOCKED_MAX: usize = 2048;
const OUTBOX_MAX: usize = 16_384;
const NOTICES_MAX: usize = 1024;
const FORWARDED_MAX: usize = 4096;

/// Work that has begun cannot go back to a queue, so it is refused if the next partition is this far behind.
const FORWARDED_LIMIT: usize = 16 * FORWARDED_MAX;

pub struct Setup<'a> {
    pub thread: usize,
    pub shared: Arc<Shared>,
    pub recovered: &'a Recovered,
    pub settings: Arc<Settings>,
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
    thread: usize,
    layout: Layout,
    stripes: Stripes,
    settings: Arc<Settings>,
    clock: Clock,
    now: Now,
    phase: Phase,
    peers: Peers,
    storage: Storage,
    ids: Ids,
    id_ceiling: MessageId,

    /// A job whose partition is too far behind to be sent it.
    held: Option<Work>,
    /// Other partitions' effects that wait for room, each batch with its size.
    inbound: VecDeque<(usize, Work)>,
    blocked: Blocked,
    outbox: Outbox,
    multicasts: Multicasts,
    fan_outs: FanOuts,
    broadcasts: Broadcasts,
    sweeper: Sweeper,
    time: Timekeeper,
    reporter: Reporter,
    has_freed_memory: bool,
    scratch: Vec<u8>,
}

impl Partition {
    pub fn new(Setup { thread, shared, recovered, settings, counters, clock, executor }: Setup) -> Self {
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
        Self {
            thread,
            layout,
            clock,
            now,
            phase: Phase::Starting,
            peers: Peers::new(shared),
            storage: Storage::new(thread, Budget::new(&settings, layout.threads()), executor, now),
            ids: Ids { last: MessageId(recovered.last_id.0 + thread as u64), step: layout.threads() as u64 },
            id_ceiling: MessageId(recovered.last_id.0 + ID_LEASE),
            held: None,
            inbound: VecDeque::new(),
            blocked: Blocked::default(),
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
        }
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.peers.shared
    }

    fn inbox(&self) -> &Inbox {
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
        self.release_answers(sink);
        self.advance_phase();
        if self.storage.submit_tasks(now, is_busy, self.blocked.has_stale_reads()) {
            self.shrink();
        }
        self.reporter.flush(self.storage.cache.unwritten_bytes(), &self.peers.shared.space, sink);
        self.peers.flush();
        Ok(())
    }

    /// The queue of jobs must already have been told that the thread may sleep.
    pub fn next(&self, sink: &dyn NoticeSink) -> Next {
        let Inbox { jobs, forwarded, events, .. } = self.inbox();
        let has_jobs = self.phase <= Phase::Draining && self.held.is_none() && jobs.depth() > 0;
        let has_work = (has_jobs || !forwarded.is_empty()) && self.has_room(sink)
            || !self.inbound.is_empty() && self.has_room_for_effects(sink)
            || (self.fan_outs.has_step() || self.sweeper.has_work(self.now.time))
                && self.has_room_to_spare(sink);
        let has_work = has_work
            || self.blocked.has_search() && self.storage.has_room()
            || self.storage.journal.is_gathering();
        if has_work || !events.is_empty() || self.shared().has_failed() || self.next_phase().is_some() {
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
    pub fn abandon(self, sink: &mut dyn NoticeSink) {
        let unanswered = self
            .storage
            .journal
            .unanswered()
            .chain(self.outbox.unanswered())
            .chain(self.multicasts.unanswered());
        unanswered.for_each(|reply_to| refuse_client(reply_to, sink));
        self.held.into_iter().chain(self.blocked.into_work()).for_each(|work| refuse(work, sink));
    }

    /// Applying effects makes no more of them, so two full outboxes cannot wait on each other.
    fn has_room_for_effects(&self, sink: &dyn NoticeSink) -> bool {
        self.phase < Phase::Closing
            && self.storage.has_room()
            && self.blocked.count() < BLOCKED_MAX
            && sink.backlog() < NOTICES_MAX
    }

    fn has_room(&self, sink: &dyn NoticeSink) -> bool {
        // By then the others may be closing, and so take no more effects.
        self.has_room_for_effects(sink) && (self.outbox.count() < OUTBOX_MAX || self.phase == Phase::Settled)
    }

    fn has_room_to_spare(&self, sink: &dyn NoticeSink) -> bool {
        self.phase == Phase::Running
            && self.has_room(sink)
            && self.storage.has_room_to_spare()
            && self.outbox.count() < OUTBOX_MAX / 2
            && sink.backlog() == 0
    }

    fn tick(&mut self) -> Result<(), Fault> {
        self.time.tick(self.now);
        self.sweeper.on_tick(self.now);
        self.storage.on_tick(self.now);
        if self.stripes.start == Stripe(0) && self.time.must_save(self.now, &self.reporter.counters) {
            self.storage.put(Key::METADATA, &self.time.metadata)?;
        }
        Ok(())
    }

    fn on_event(&mut self, event: Event, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        match event {
            Event::Written(synced, frame) => {
                self.storage.journal.on_written(synced, frame);
                self.inbox().synced.store(synced, Ordering::Relaxed);
            }
            Event::Fetched(fetched) => {
                for (reader, found) in fetched {
                    match reader {
                        Reader::Blocked(subject) => self.resume(subject, found, sink)?,
                        Reader::Sweeper => found.into_iter().for_each(|found| self.sweeper.on_read(found)),
                    }
                }
            }
            Event::Checkpointed(deadlines) => {
                self.storage.checkpoints.on_written();
                self.blocked.on_checkpoint();
                self.sweeper.on_checkpoint(deadlines);
            }
            Event::Failed(fault) => return Err(fault),
            Event::Effects { thread, through, effects } => {
                let count = effects.len();
                let operation = Operation::Apply { source: self.layout.stripes(thread).start, effects };
                self.inbound
                    .push_back((count, Work { operation, reply_to: ReplyTo::Outbox { thread, through } }));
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

    /// Work that has already begun goes ahead of new jobs.
    fn take_work(&mut self, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        if self.storage.has_room()
            && let Some((subject, attempt, line)) = self.blocked.next_search()
        {
            self.work_through(subject, attempt, line, sink)?;
        }
        let mut effects = 0;
        while effects < EFFECTS_PER_PASS
            && self.has_room_for_effects(sink)
            && let Some((count, work)) = self.inbound.pop_front()
        {
            effects += count;
            self.begin(work, sink)?;
        }
        for _ in 0..WORK_PER_PASS {
            let Some(work) = self.has_room(sink).then(|| self.inbox().forwarded.pop()).flatten() else {
                break;
            };
            self.begin(work, sink)?;
        }
        for _ in 0..WORK_PER_PASS {
            if self.phase > Phase::Draining || !self.has_room(sink) {
                break;
            }
            let Some(work) = self.held.take().or_else(|| self.inbox().jobs.pop().map(Work::from)) else {
                break;
            };
            if self.is_owner_behind(&work.operation) {
                self.held = Some(work);
                break;
            }
            self.route(work, sink)?;
        }
        Ok(())
    }

    fn owner_of(&self, operation: &Operation) -> usize {
        match operation.stripe() {
            Some(stripe) if !self.stripes.contains(&stripe) => self.layout.thread_of(stripe),
            _ => self.thread,
        }
    }

    fn is_owner_behind(&self, operation: &Operation) -> bool {
        let is_behind = |thread| thread != self.thread && self.peers.backlog(thread) >= FORWARDED_MAX;
        match operation {
            Operation::Request(Request::Multicast(multicast)) => {
                multicast.apps.iter().any(|app| is_behind(self.layout.thread_of(app.device.stripe())))
            }
            _ => is_behind(self.owner_of(operation)),
        }
    }

    /// Begins work here, or forwards it to its owner.
    fn route(&mut self, Work { operation, reply_to }: Work, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        let Operation::Request(Request::Multicast(multicast)) = operation else {
            let (owner, work) = (self.owner_of(&operation), Work { operation, reply_to });
            if owner == self.thread {
                return self.begin(work, sink);
            }
            self.peers.forward(owner, work);
            return Ok(());
        };
        let parts = Operation::split(*multicast);
        if parts.len() == 0 {
            self.reply(reply_to, Operation::merge(Vec::new()), sink);
            return Ok(());
        }
        let (thread, slot) = (self.thread, self.multicasts.begin(reply_to, parts.len()));
        for (index, operation) in parts.enumerate() {
            self.route(Work { operation, reply_to: ReplyTo::Multicast { thread, slot, index } }, sink)?;
        }
        Ok(())
    }

    fn start_own_work(&mut self, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        if self.fan_outs.has_step()
            && self.has_room_to_spare(sink)
            && let Some(fan_out) = self.fan_outs.begin_step()
        {
            self.begin(
                Work { operation: Operation::FanOut(fan_out), reply_to: ReplyTo::FanOuts(fan_out.address) },
                sink,
            )?;
        }
        for _ in 0..WORK_PER_PASS {
            if !self.sweeper.has_work(self.now.time) || !self.has_room_to_spare(sink) {
                break;
            }
            if let Some(operation) = self.sweeper.poll_operation(self.now.time) {
                self.begin(Work { operation, reply_to: ReplyTo::Sweeper }, sink)?;
            } else if let Some(read) = self.sweeper.poll_read(&self.time.absence, self.now.time) {
                self.storage.fetch(Reader::Sweeper, vec![read]);
            }
        }
        Ok(())
    }

    fn begin(&mut self, work: Work, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        let subject = work.operation.subject();
        match self.blocked.join_line(subject, work) {
            Some(work) => self.work_through(subject, work.into(), VecDeque::new(), sink),
            None => Ok(()),
        }
    }

    fn resume(
        &mut self,
        subject: Subject,
        found: Vec<Found>,
        sink: &mut dyn NoticeSink,
    ) -> Result<(), Fault> {
        let Some((mut attempt, line)) = self.blocked.remove(&subject) else { return Ok(()) };
        let is_fan_out = matches!(attempt.work.operation, Operation::FanOut(_));
        found.into_iter().for_each(|found| attempt.fetched.add(found, &mut self.storage.cache, is_fan_out));
        self.work_through(subject, attempt, line, sink)
    }

    /// Carries out an operation and those in line behind it, until one lacks records.
    fn work_through(
        &mut self,
        subject: Subject,
        mut attempt: Attempt,
        mut line: VecDeque<Work>,
        sink: &mut dyn NoticeSink,
    ) -> Result<(), Fault> {
        self.storage.checkpoints.note_work(self.now.tick);
        loop {
            let (outcome, changes) = self.run_rules(&attempt);
            let outcome = match outcome {
                Ok(step) => Ok(step),
                Err(Error::Refused(refusal)) => Err(refusal),
                Err(Error::Missing(mut reads)) => {
                    attempt.fetched.widen(&mut reads);
                    if self.blocked.insert(subject, attempt, line, &reads) {
                        self.storage.fetch(Reader::Blocked(subject), reads);
                    }
                    return Ok(());
                }
                Err(Error::Damaged) => {
                    self.blocked.insert(subject, attempt, line, &[]);
                    return Err(Fault::Damaged);
                }
            };
            let is_awaited = changes.effects.iter().any(|effect| effect.is_awaited());
            if let Err(fault) = self.commit(changes, &attempt, sink) {
                self.blocked.insert(subject, attempt, line, &[]);
                return Err(fault);
            }
            self.conclude(attempt.work, outcome, is_awaited, sink);
            let Some(next) = line.pop_front() else { return Ok(()) };
            attempt = next.into();
        }
    }

    fn run_rules(&mut self, Attempt { work, fetched, .. }: &Attempt) -> (Result<Step, Error>, Changes) {
        let (space, monitors) = (&self.peers.shared.space, self.peers.shared.monitors.load());
        let context = Context {
            now: self.now,
            settings: &self.settings,
            stripes: self.stripes.clone(),
            ids: self.ids,
            room: space.room(),
            has_disk_to_spare: space.has_disk_to_spare(),
            absence: &self.time.absence,
            metadata: &self.time.metadata,
            monitors: &monitors,
            unfinished_broadcasts: &|address| self.broadcasts.count(address),
            has_unfinished_work: !self.fan_outs.is_empty() || self.outbox.count() > 0,
            cluster: None,
        };
        let view = View { cache: &self.storage.cache, fetched };
        let mut tx = Transaction::new(&context, &view, &mut self.scratch);
        (mailbox::apply(&mut tx, &work.operation), tx.finish())
    }

    /// Puts all of a transaction in the journal's open frame, so a crash keeps all of it or none.
    fn commit(
        &mut self,
        changes: Changes,
        Attempt { work, fetched, .. }: &Attempt,
        sink: &mut dyn NoticeSink,
    ) -> Result<(), Fault> {
        for (key, write) in changes.writes {
            let stored = || fetched.get(&key).map(|value| value.cloned()).or(write.is_new.then_some(None));
            self.storage.write(key, write.value, stored);
        }
        for effect in changes.effects {
            self.storage.create(keys::outbox(self.thread, self.outbox.next_serial()), &effect)?;
            self.promise_room(&effect, 1);
            self.outbox.push(effect, self.storage.journal.request_sync());
        }
        if let ReplyTo::Outbox { thread, through } = work.reply_to {
            self.storage.put(keys::received(thread, self.thread), &through)?;
        }
        self.storage.review_by(changes.review_at);
        self.ids = changes.ids;
        if self.ids.last.0 + ID_LEASE / 2 > self.id_ceiling.0 {
            self.id_ceiling = MessageId(self.ids.last.0 + ID_LEASE);
            self.storage.put(keys::of_thread(keys::ID_CEILINGS, self.thread), &self.id_ceiling)?;
            self.storage.journal.request_sync();
        }
        if let Some(monitors) = changes.monitors {
            sink.send(Notice::Watched(monitors.kinds()));
            self.shared().monitors.store(monitors.into());
        }
        changes.signals.into_iter().try_for_each(|signal| self.on_signal(signal, sink))
    }

    /// A broadcast's room is spoken for while it is in the outbox, since its fan-outs have yet to do that.
    fn promise_room(&self, effect: &Effect, sign: i64) {
        if let Effect::Broadcast { members, .. } = effect {
            self.shared().space.add_promised(sign * promised_bytes(*members));
        }
    }

    fn on_signal(&mut self, signal: Signal, sink: &mut dyn NoticeSink) -> Result<(), Fault> {
        match signal {
            Signal::Mail(device, mail) => {
                sink.send(Notice::Mail { device, mail, previous: MessageId::default() })
            }
            Signal::Wake(device, wake) => sink.send(Notice::Wake(device, wake)),
            Signal::Disconnect(device) => sink.send(Notice::Disconnect(device)),
            Signal::Versions(versions) => sink.send(Notice::Versions(versions)),
            Signal::Count(outcome, count) => self.reporter.counters.messages(outcome).add(count),
            Signal::GiveUpAt(time, device, attempts) => self.sweeper.give_up_at(time, device, attempts),
            Signal::BroadcastAccepted { address, id, buckets } => {
                self.broadcasts.add(address, id, buckets.threads(self.layout).count())
            }
            Signal::FanOutStarted { fan_out, members } => {
                self.peers.shared.space.add_promised(self.fan_outs.push(fan_out, members))
            }
            Signal::FanOutFinished(fan_out) => {
                self.peers.shared.space.add_promised(-self.fan_outs.on_finished(&fan_out.address));
                self.peers.post(
                    self.layout.thread_of(Stripe::of_address(&fan_out.address)),
                    Event::FanOutFinished(fan_out),
                );
            }
            Signal::Appended(stream) => {
                self.sweeper.on_appended(stream);
                self.reporter.on_appended(stream);
            }
            Signal::Unswept(stream) => self.sweeper.on_unswept(stream),
            Signal::Emptied(stream) => self.sweeper.on_emptied(stream),
            Signal::EventRecorded => self.reporter.counters.monitors.recorded.add(1),
            Signal::EventBytes(change) => self.reporter.on_event_bytes(change),
            Signal::EventsDropped { monitor, count, in_all, cause } => {
                self.reporter.on_dropped(monitor, count, in_all, cause, self.now.tick)
            }
            Signal::Metadata(metadata, time) => {
                self.time.replace(*metadata, time, &self.clock, &mut self.now);
                self.storage.put(Key::METADATA, &self.time.metadata)?;
            }
            // The rules give these only to a cluster.
            Signal::Hint(..)
            | Signal::WakerChanged { .. }
            | Signal::References(..)
            | Signal::FanOutWaiting(_) => {}
        }
        Ok(())
    }

    /// `is_awaited` if the answer waits until the operation's effects have been applied.
    fn conclude(
        &mut self,
        Work { operation, reply_to }: Work,
        outcome: Result<Step, Refusal>,
        is_awaited: bool,
        sink: &mut dyn NoticeSink,
    ) {
        match outcome {
            Ok(Step::Forward(operation)) => match self.owner_of(&operation) {
                owner if self.peers.backlog(owner) < FORWARDED_LIMIT => {
                    self.peers.forward(owner, Work { operation, reply_to })
                }
                _ => self.reply(reply_to, Err(Refusal::Unavailable), sink),
            },
            Ok(Step::Answer(answer)) if reply_to.is_external() && is_awaited => {
                self.outbox.answer_once_applied(reply_to, answer)
            }
            Ok(Step::Answer(answer)) if reply_to.is_external() && operation.awaits_sync(&answer) => {
                self.storage.journal.answer_once_synced(reply_to, answer);
            }
            Ok(Step::Answer(answer)) => self.reply(reply_to, Ok(answer), sink),
            Err(refusal) => self.reply(reply_to, Err(refusal), sink),
        }
    }

    fn reply(&mut self, reply_to: ReplyTo, reply: Reply, sink: &mut dyn NoticeSink) {
        match reply_to {
            ReplyTo::Nobody => {}
            ReplyTo::Client(ticket) => sink.send(Notice::Reply(ticket, reply)),
            ReplyTo::Multicast { thread, slot, index } => {
                self.peers.post(thread, Event::MulticastPart { slot, index, reply })
            }
            ReplyTo::Outbox { thread, through } => {
                self.peers.post(thread, Event::Applied { thread: self.thread, through })
            }
            ReplyTo::FanOuts(address) => self.fan_outs.end_step(address),
            ReplyTo::Sweeper => self.sweeper.end_operation(),
        }
    }

    fn release_answers(&mut self, sink: &mut dyn NoticeSink) {
        while let Some((reply_to, answer)) = self.storage.journal.poll_answer() {
            self.reply(reply_to, Ok(answer), sink);
        }
        self.outbox.send(self.storage.journal.synced(), &mut self.peers);
        while let Some((serial, entry)) = self.outbox.pop_applied() {
            self.promise_room(&entry.effect, -1);
            self.storage.remove(keys::outbox(self.thread, serial));
            if let Some((reply_to, answer)) = entry.answer {
                self.reply(reply_to, Ok(answer), sink);
            }
        }
    }

    /// The next phase of a stop, if its time has come.
    fn next_phase(&self) -> Option<Phase> {
        let is_idle = || self.inbox().forwarded.is_empty() && self.blocked.count() == 0;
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
        self.blocked.shrink();
        self.outbox.shrink();
        self.sweeper.shrink();
        self.has_freed_memory = true;
    }
}
