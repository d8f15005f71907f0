//! Takes work from a partition's queues, and decides what is done now, what waits and what is refused.

use super::engine::Partition;
use super::messages::{ReplyTo, Work};
use super::peers::Phase;
use super::waiting::SubjectQueue;
use crate::mailbox::{FanOutId, Operation};
use crate::store::embedded::error::StorageError;
use crate::store::{Class, NoticeSink, Refusal, Request};

// Caps on the work of one pass, so that no source starves the others, nor the thread's sockets.
pub const WORK_PER_PASS: usize = 256;
const EFFECTS_PER_PASS: usize = 1024;

/// While clients use all the room, background work gets a turn after this many of their operations. A turn is one
/// fan-out step and a few sweeps.
const BACKGROUND_WORK_EVERY: usize = 64;
const SWEEPS_PER_TURN: usize = 8;

// When any of these limits is reached, work waits.
const OUTBOX_MAX: usize = 16_384;
const NOTICES_MAX: usize = 1024;
pub const FORWARDED_MAX: usize = 4096;

/// The shards count jobs that have a deadline against `limits.store_queue`. With this many other operations unfinished,
/// jobs stay in their queue.
const UNCOUNTED_MAX: usize = 2048;

impl Partition {
    fn is_open(&self, sink: &dyn NoticeSink) -> bool {
        self.phase < Phase::Closing && sink.backlog() < NOTICES_MAX
    }

    /// This ignores the outbox. Applying effects creates no new ones, so two full outboxes cannot deadlock.
    fn has_room_for_effects(&self, sink: &dyn NoticeSink) -> bool {
        self.is_open(sink) && self.storage.has_room(Class::Device)
    }

    pub(super) fn has_room(&self, class: Class) -> bool {
        // Once settled, a partition ignores its outbox's limit: the others may be closing, and so take no more effects.
        self.storage.has_room(class) && (self.outbox.count() < OUTBOX_MAX || self.phase == Phase::Settled)
    }

    /// While nothing can be written no room will be freed, so work runs without waiting for any.
    fn may_run(&self, class: Class, sink: &dyn NoticeSink) -> bool {
        self.is_open(sink) && (self.has_room(class) || self.write_refusal().is_some())
    }

    /// Whether work of this class can run now without overtaking any that waits for room.
    pub(super) fn may_run_at_once(&self, class: Class, sink: &dyn NoticeSink) -> bool {
        self.waiting.for_room.count(class) == 0 && self.may_run(class, sink)
    }

    /// Fan-outs and sweeps use the room that clients leave, and get an occasional turn even if clients leave none.
    fn may_start_background_work(&self, sink: &dyn NoticeSink) -> bool {
        let has_room = if self.done_since_background_work >= BACKGROUND_WORK_EVERY {
            self.storage.has_room(Class::Sender) && self.is_open(sink)
        } else {
            let is_wanted = self.waiting.for_room.count(Class::Sender) > 0 || sink.backlog() > 0;
            self.storage.has_room(Class::Background) && !is_wanted
        };
        has_room
            && self.phase == Phase::Running
            && self.write_refusal().is_none()
            && self.outbox.count() < OUTBOX_MAX / 2
    }

    fn takes_more(&self, sink: &dyn NoticeSink) -> bool {
        self.is_open(sink) && self.uncounted < UNCOUNTED_MAX
    }

    /// Whether a pass would find anything to take.
    pub(super) fn has_work(&self, sink: &dyn NoticeSink) -> bool {
        let inbox = self.inbox();
        let has_jobs = self.phase <= Phase::Draining && self.held.is_none() && inbox.jobs.depth() > 0;
        let has_turn = |class| self.waiting.for_room.count(class) > 0 && self.may_run(class, sink);
        (has_jobs || !inbox.forwarded.is_empty()) && self.takes_more(sink)
            || Class::ALL.into_iter().any(has_turn)
            || !self.inbound.is_empty() && self.has_room_for_effects(sink)
            || self.has_background_work() && self.may_start_background_work(sink)
            || self.waiting.has_search() && self.may_run(Class::Device, sink)
    }

    /// Takes a pass's worth of work. Work that has already begun, or has had to wait, goes ahead of new jobs.
    pub(super) fn take_work(&mut self, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        if self.may_run(Class::Device, sink)
            && let Some(queue) = self.waiting.next_search()
        {
            self.run_queue(queue, sink)?;
        }
        let mut effects = 0;
        while effects < EFFECTS_PER_PASS
            && self.has_room_for_effects(sink)
            && let Some((count, work)) = self.inbound.pop_front()
        {
            effects += count;
            self.begin(work, sink)?;
        }
        self.run_waiting(sink)?;
        for _ in 0..WORK_PER_PASS {
            if !self.takes_more(sink) {
                break;
            }
            let Some(work) = self.inbox().forwarded.pop() else { break };
            self.begin(work, sink)?;
        }
        for _ in 0..WORK_PER_PASS {
            if self.phase > Phase::Draining || !self.takes_more(sink) {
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

    /// Runs the operations that were waiting for room, in the scheduler's order.
    fn run_waiting(&mut self, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        // This is twice what a pass takes from its two input queues, so that a backlog shrinks.
        for _ in 0..4 * WORK_PER_PASS {
            let may_run =
                Class::ALL.map(|class| self.waiting.for_room.count(class) > 0 && self.may_run(class, sink));
            let Some(queue) = self.waiting.next_with_room(|class| may_run[class as usize]) else { break };
            if queue.first.work.is_expired(self.now.tick) {
                let (expired, rest) = queue.advance();
                self.finish_work(expired, Err(Refusal::Overloaded), false, sink);
                if let Some(rest) = rest {
                    self.waiting.await_room(rest, self.now.tick);
                }
            } else {
                self.run_queue(queue, sink)?;
            }
        }
        Ok(())
    }

    pub(super) fn owner_of(&self, operation: &Operation) -> usize {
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

    /// Begins work here, or forwards it to the partition that owns it. A multicast is first split into its parts.
    fn route(&mut self, work: Work, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        let Work {
            operation: Operation::Request(Request::Multicast(multicast)),
            reply_to,
            class,
            deadline,
            ..
        } = work
        else {
            let owner = self.owner_of(&work.operation);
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
        let thread = self.thread;
        let multicast_id = self.multicasts.begin(reply_to, parts.len());
        for (index, operation) in parts.enumerate() {
            let reply_to = ReplyTo::Multicast { thread, multicast_id, index };
            self.route(Work { operation, reply_to, class, deadline: deadline.clone(), retries: 0 }, sink)?;
        }
        Ok(())
    }

    pub(super) fn start_background_work(&mut self, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        if !(self.has_background_work() && self.may_start_background_work(sink)) {
            return Ok(());
        }
        self.done_since_background_work = 0;
        match self.fan_outs.begin_step() {
            Some(FanOutId { address, .. }) if self.waiting.has_delivery(address) => {
                self.fan_outs.postpone(address)
            }
            Some(step) => {
                self.begin(Work::internal(Operation::FanOut(step), ReplyTo::FanOuts(step.address)), sink)?
            }
            None => {}
        }
        for swept in 0..WORK_PER_PASS {
            if !self.sweeper.has_work(self.now.time)
                || swept >= SWEEPS_PER_TURN && !self.may_start_background_work(sink)
            {
                break;
            }
            if let Some(operation) = self.sweeper.poll_operation(self.now.time) {
                self.begin(Work::internal(operation, ReplyTo::Sweeper), sink)?;
            } else if let Some(read) = self.sweeper.poll_read(&self.time.absence, self.now.time) {
                self.sweeper_read = Some(read);
            }
        }
        Ok(())
    }

    fn has_background_work(&self) -> bool {
        self.fan_outs.has_step() || self.sweeper.has_work(self.now.time)
    }

    /// Runs, queues or refuses work that this partition owns.
    fn begin(&mut self, work: Work, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        let Some(work) = self.waiting.absorb_ack(work) else { return Ok(()) };
        self.uncounted += usize::from(work.is_uncounted());
        let is_late = work.deadline.as_ref().is_some_and(|deadline| deadline.begin_by <= self.now.tick);
        if is_late || self.waiting.is_queue_behind(&work) {
            self.finish_work(work, Err(Refusal::Overloaded), false, sink);
            return Ok(());
        }
        let Some(work) = self.waiting.enqueue_if_blocked(work) else { return Ok(()) };
        if work.is_internal() || self.may_run_at_once(work.class, sink) {
            return self.run_queue(SubjectQueue::new(work), sink);
        }
        if work.is_new() && self.waiting.for_room.refuses(work.class, self.now.tick) {
            self.finish_work(work, Err(Refusal::Overloaded), false, sink);
        } else {
            self.waiting.await_room(SubjectQueue::new(work), self.now.tick);
        }
        Ok(())
    }
}
