//! Runs the rules on an operation, and puts what they decide in the journal and the cache.

use std::sync::atomic::Ordering;

use super::engine::Partition;
use super::fan_outs::promised_bytes;
use super::intake::WORK_PER_PASS;
use super::messages::{Event, QueueKey, ReplyTo};
use super::waiting::{Attempt, SubjectQueue};
use crate::mailbox::{
    self, Changes, Context, Effect, Error, Key, Operation, Read, Signal, Step, Transaction,
};
use crate::model::{MessageId, Stripe};
use crate::store::embedded::cache::{Found, View};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys::{self, ID_LEASE};
use crate::store::{Answer, Notice, NoticeSink, Refusal, Request};

/// The result of running the rules once on an operation.
enum Progress {
    /// The operation needs these records from the tables.
    NeedsRecords(Vec<Read>),
    /// `is_awaited` means that the answer must wait until the operation's effects have been applied.
    Ended { outcome: Result<Step, Refusal>, is_awaited: bool },
}

impl Progress {
    fn refused(refusal: Refusal) -> Self {
        Self::Ended { outcome: Err(refusal), is_awaited: false }
    }
}

impl Partition {
    /// The refusal to give while nothing can be made durable, or `None` if writes work.
    pub(super) fn write_refusal(&self) -> Option<Refusal> {
        if self.shared().is_read_only.load(Ordering::Relaxed) {
            Some(Refusal::ReadOnly)
        } else {
            self.storage.watchdog.are_writes_stalled().then_some(Refusal::Unavailable)
        }
    }

    /// Continues a queue whose first operation's reads have finished.
    pub(super) fn resume(
        &mut self,
        id: QueueKey,
        found: Result<Vec<Found>, StorageError>,
        sink: &mut dyn NoticeSink,
    ) -> Result<(), StorageError> {
        let Some(mut queue) = self.waiting.remove(&id) else { return Ok(()) };
        let Attempt { work, fetched, .. } = &mut queue.first;
        match found {
            Ok(found) => {
                let is_walk = work.operation.is_walk();
                for found in found {
                    if let Some(error) = fetched.add(found, &mut self.storage.cache, is_walk) {
                        self.shared().note_read_error(error);
                    }
                }
                self.run_queue(queue, sink)
            }
            // Effects can be neither refused nor postponed, so the run fails. Recovery then applies them.
            Err(error) if work.applies_effects() => {
                self.waiting.await_room(queue, self.now.tick);
                Err(error)
            }
            Err(error) => {
                self.shared().note_read_error(error);
                // A client retries a refused request, and a fan-out retries by itself. Other work is retried here.
                let is_retried_elsewhere =
                    work.may_be_shed() || matches!(work.operation, Operation::FanOut(_));
                let queue = if is_retried_elsewhere { Some(queue) } else { self.waiting.await_retry(queue) };
                let Some((failed, rest)) = queue.map(SubjectQueue::advance) else { return Ok(()) };
                self.finish_work(failed, Err(Refusal::Unavailable), false, sink);
                if let Some(rest) = rest {
                    self.waiting.await_room(rest, self.now.tick);
                }
                Ok(())
            }
        }
    }

    /// Runs a queue's first operation, and then those behind it for as long as no other work is kept waiting.
    pub(super) fn run_queue(
        &mut self,
        mut queue: SubjectQueue,
        sink: &mut dyn NoticeSink,
    ) -> Result<(), StorageError> {
        let now = self.now.tick;
        self.storage.checkpoints.note_work(now);
        for done in 1.. {
            let (outcome, is_awaited) = match self.attempt(&queue.first, sink) {
                Ok(Progress::Ended { outcome, is_awaited }) => (outcome, is_awaited),
                Ok(Progress::NeedsRecords(mut reads)) => {
                    queue.first.fetched.widen(&mut reads);
                    self.waiting.await_reader(queue, reads, now);
                    break;
                }
                Err(error) => {
                    self.waiting.await_room(queue, now);
                    return Err(error);
                }
            };
            let (ended, rest) = queue.advance();
            self.finish_work(ended, outcome, is_awaited, sink);
            let Some(rest) = rest else { break };
            let next = &rest.first.work;
            if !(next.applies_effects() || done < WORK_PER_PASS && self.may_run_at_once(next.class, sink)) {
                self.waiting.await_room(rest, now);
                break;
            }
            queue = rest;
        }
        Ok(())
    }

    /// Runs the rules on an operation, and commits its changes unless it lacks records or must be refused.
    fn attempt(&mut self, attempt: &Attempt, sink: &mut dyn NoticeSink) -> Result<Progress, StorageError> {
        let (outcome, changes) = self.run_rules(attempt);
        let mut outcome = match outcome {
            Ok(step) => Ok(step),
            Err(Error::Refused(refusal)) => Err(refusal),
            Err(Error::Missing(reads)) => return Ok(self.wait_or_refuse(attempt, reads)),
            Err(Error::Damaged) => {
                self.shared().note_read_error(StorageError::DamagedRecord);
                return Ok(Progress::refused(Refusal::Damaged));
            }
        };
        let work = &attempt.work;
        let is_awaited = changes.effects.iter().any(Effect::is_awaited);
        if !work.is_internal()
            && let Some(refusal) = self.write_refusal()
        {
            let needs_sync = matches!(&outcome, Ok(Step::Answer(answer))
                if work.reply_to.is_external() && (is_awaited || work.operation.awaits_sync(answer)));
            if needs_sync {
                return Ok(Progress::refused(refusal));
            }
            // The store may never record the device's current wake-up address, so the device must not be put to sleep.
            let has_page = if let Ok(Step::Answer(Answer::Page(page))) = &mut outcome {
                page.wake = None;
                true
            } else {
                false
            };
            // The waker has a limited number of claims in flight, and a lost claim would leave its device asleep.
            let is_claim = matches!(work.operation, Operation::Request(Request::ClaimWake { .. }));
            let writes = !(changes.writes.is_empty() && changes.effects.is_empty());
            if writes && !is_claim && !self.has_room(work.class) {
                // There is no memory left for the changes, so they are dropped. A device still gets its mail.
                let outcome = if has_page { outcome } else { Err(refusal) };
                return Ok(Progress::Ended { outcome, is_awaited: false });
            }
        }
        self.waiting.for_room.note_turn(work.class);
        self.done_since_background_work += usize::from(!work.is_internal());
        self.commit(changes, attempt, sink)?;
        Ok(Progress::Ended { outcome, is_awaited })
    }

    /// Decides whether an operation may wait for the records that it lacks. It is refused if the reads are hung or far
    /// behind.
    fn wait_or_refuse(&mut self, attempt: &Attempt, reads: Vec<Read>) -> Progress {
        let is_hung = self.storage.watchdog.are_reads_stalled() && self.storage.free_readers() == 0;
        if is_hung && attempt.work.may_be_shed() {
            Progress::refused(Refusal::Unavailable)
        } else if self.waiting.refuses_reader(attempt, self.now.tick) {
            Progress::refused(Refusal::Overloaded)
        } else {
            Progress::NeedsRecords(reads)
        }
    }

    fn run_rules(&mut self, Attempt { work, fetched, .. }: &Attempt) -> (Result<Step, Error>, Changes) {
        let space = &self.peers.shared.space;
        let monitors = self.peers.shared.monitors.load();
        let context = Context {
            now: self.now,
            settings: &self.settings,
            fleets: &self.fleets.load(),
            stripes: self.stripes.clone(),
            ids: self.ids,
            capacity: space.room(),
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
    ) -> Result<(), StorageError> {
        for (key, write) in changes.writes {
            let stored = || fetched.get(&key).map(|value| value.cloned()).or(write.is_new.then_some(None));
            self.storage.write(key, write.value, stored);
        }
        for effect in changes.effects {
            self.storage.create(keys::outbox(self.thread, self.outbox.next_serial()), &effect)?;
            self.reserve_space(&effect, 1);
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
            sink.send(Notice::RecordedKinds(monitors.kinds()));
            self.shared().monitors.store(monitors.into());
        }
        for signal in changes.signals {
            self.on_signal(signal, sink)?;
        }
        Ok(())
    }

    /// Reserves (`sign` 1) or releases (-1) the space for a broadcast in the outbox, whose fan-outs have not yet
    /// reserved their own.
    pub(super) fn reserve_space(&self, effect: &Effect, sign: i64) {
        if let Effect::Broadcast { members, .. } = effect {
            self.shared().space.add_promised(sign * promised_bytes(*members));
        }
    }

    fn on_signal(&mut self, signal: Signal, sink: &mut dyn NoticeSink) -> Result<(), StorageError> {
        match signal {
            Signal::Mail(device, mail) => {
                sink.send(Notice::Mail { device, mail, previous: MessageId::default() })
            }
            Signal::Wake(device, wake) => sink.send(Notice::Wake(device, wake)),
            Signal::Disconnect(device, reason) => sink.send(Notice::Disconnect(device, reason)),
            Signal::Usage(fleet, measure, change) => self.fleets.count(fleet, measure, change, self.now.time),
            Signal::OverQuota(fleet, quota) => self.fleets.count_refusal(fleet, quota),
            Signal::MoreExpiredRecords(stripe, from) => self.sweeper.on_more_lapses(stripe, from),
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
            // The rules emit these only in a cluster.
            Signal::Hint(..)
            | Signal::WakingNodeChanged { .. }
            | Signal::References(..)
            | Signal::Add(..)
            | Signal::Census(_)
            | Signal::KeepUntil(..)
            | Signal::Stored(..)
            | Signal::FanOutWaiting(_) => {}
        }
        Ok(())
    }
}
