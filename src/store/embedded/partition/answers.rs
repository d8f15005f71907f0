//! Sends an operation's reply to whoever waits for it, after the sync if the reply promises durability.

use super::engine::Partition;
use super::intake::FORWARDED_MAX;
use super::messages::{Event, ReplyTo, Work, settle_claim};
use crate::mailbox::Step;
use crate::store::embedded::keys;
use crate::store::{Deadline, Notice, NoticeSink, Refusal, Reply};

/// Work that has begun cannot go back to its queue, so it is refused if the partition that it must move to has this
/// long a backlog.
const FORWARDED_LIMIT: usize = 16 * FORWARDED_MAX;

impl Partition {
    /// Forwards, answers or refuses work whose rules have run. `is_awaited` means that the answer must wait until the
    /// operation's effects have been applied.
    pub(super) fn finish_work(
        &mut self,
        work: Work,
        outcome: Result<Step, Refusal>,
        is_awaited: bool,
        sink: &mut dyn NoticeSink,
    ) {
        self.uncounted -= usize::from(work.is_uncounted());
        let Work { operation, reply_to, class, deadline, retries } = work;
        match outcome {
            Ok(Step::Forward(operation)) => match self.owner_of(&operation) {
                owner if self.peers.backlog(owner) < FORWARDED_LIMIT => {
                    let deadline = deadline.map(|deadline| Deadline { is_new: false, ..deadline });
                    self.peers.forward(owner, Work { operation, reply_to, class, deadline, retries })
                }
                _ => self.reply(reply_to, Err(Refusal::Overloaded), sink),
            },
            Ok(Step::Answer(answer)) if reply_to.is_external() && is_awaited => {
                self.outbox.answer_once_applied(reply_to, answer)
            }
            Ok(Step::Answer(answer)) if reply_to.is_external() && operation.awaits_sync(&answer) => {
                self.storage.journal.answer_once_synced(reply_to, answer);
            }
            Ok(Step::Answer(answer)) => self.reply(reply_to, Ok(answer), sink),
            Err(refusal) => {
                if refusal.is_store_failure() {
                    settle_claim(&operation, sink);
                }
                self.reply(reply_to, Err(refusal), sink)
            }
        }
    }

    pub(super) fn reply(&mut self, reply_to: ReplyTo, reply: Reply, sink: &mut dyn NoticeSink) {
        match reply_to {
            ReplyTo::Nobody => {}
            ReplyTo::Client(ticket) => sink.send(Notice::Reply(ticket, reply)),
            ReplyTo::Multicast { thread, multicast_id, index } => {
                self.peers.post(thread, Event::MulticastPart { multicast_id, index, reply })
            }
            ReplyTo::Outbox { thread, through } => {
                self.peers.post(thread, Event::Applied { thread: self.thread, through })
            }
            ReplyTo::FanOuts(address) if reply.is_ok() => self.fan_outs.end_step(address),
            ReplyTo::FanOuts(address) => self.fan_outs.postpone(address),
            ReplyTo::Sweeper => self.sweeper.end_operation(),
        }
    }

    /// Sends the answers and effects whose frames are synced, and the answers whose effects have been applied.
    pub(super) fn release_answers(&mut self, sink: &mut dyn NoticeSink) {
        while let Some((reply_to, answer)) = self.storage.journal.poll_answer() {
            self.reply(reply_to, Ok(answer), sink);
        }
        self.outbox.send(self.storage.journal.synced(), &mut self.peers);
        while let Some((serial, entry)) = self.outbox.pop_applied() {
            self.reserve_space(&entry.effect, -1);
            self.storage.remove(keys::outbox(self.thread, serial));
            if let Some((reply_to, answer)) = entry.answer {
                self.reply(reply_to, Ok(answer), sink);
            }
        }
    }

    pub(super) fn refuse_expired(&mut self, sink: &mut dyn NoticeSink) {
        for work in self.waiting.take_expired() {
            self.finish_work(work, Err(Refusal::Overloaded), false, sink);
        }
    }
}
