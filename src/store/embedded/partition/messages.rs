//! What is sent to a partition.

use std::sync::Arc;

use super::tasks::FetchResults;
use crate::mailbox::{Effect, FanOutId, Operation, Subject};
use crate::model::{Address, MessageId, Tick};
use crate::store::embedded::checkpoint::NewDeadlines;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::journal::Frame;
use crate::store::{Class, Deadline, Job, Notice, NoticeSink, Refusal, Reply, Request, Ticket, Wake};

pub struct Work {
    pub operation: Operation,
    pub reply_to: ReplyTo,
    pub class: Class,
    pub deadline: Option<Deadline>,
    /// How often a read for it has failed.
    pub retries: u8,
}

/// Work with the same one is done in the order in which it came.
pub type LineId = (Subject, Class);

impl From<Job> for Work {
    fn from(Job { request, ticket, class, deadline }: Job) -> Self {
        let reply_to = ticket.map_or(ReplyTo::Nobody, ReplyTo::Client);
        Self { operation: Operation::Request(request), reply_to, class, deadline, retries: 0 }
    }
}

impl Work {
    pub fn own(operation: Operation, reply_to: ReplyTo) -> Self {
        Self { operation, reply_to, class: Class::Background, deadline: None, retries: 0 }
    }

    /// Whether the store has started it by itself, which it does only with room for it.
    pub fn is_own(&self) -> bool {
        matches!(self.reply_to, ReplyTo::Outbox { .. } | ReplyTo::FanOuts(_) | ReplyTo::Sweeper)
    }

    pub fn is_of_effects(&self) -> bool {
        matches!(self.reply_to, ReplyTo::Outbox { .. })
    }

    /// Its ids, if it is an ack that nobody waits on.
    pub fn unanswered_ack(&self) -> Option<&[MessageId]> {
        match (&self.operation, self.reply_to) {
            (Operation::Request(Request::Ack { ids, .. }), ReplyTo::Nobody) => Some(ids),
            _ => None,
        }
    }

    pub fn line(&self) -> LineId {
        (self.operation.subject(), self.class)
    }

    pub fn is_new(&self) -> bool {
        self.deadline.as_ref().is_some_and(|deadline| deadline.is_new)
    }

    pub fn is_expired(&self, now: Tick) -> bool {
        self.deadline.as_ref().is_some_and(|deadline| deadline.has_passed(now))
    }

    /// Whether only the partition can bound how much of its like waits.
    pub fn is_uncounted(&self) -> bool {
        self.deadline.is_none() && !self.is_own()
    }

    /// Whether it is better refused than kept while the disk hangs: somebody is told, or little is lost.
    pub fn may_be_shed(&self) -> bool {
        use Request::*;
        matches!(self.reply_to, ReplyTo::Client(_) | ReplyTo::Multicast { .. })
            || matches!(
                self.operation,
                Operation::Request(Ack { .. } | Touch { .. } | SignIn { .. } | Note { .. })
            )
    }
}

/// Who wants to know that an operation has ended.
#[derive(Clone, Copy)]
pub enum ReplyTo {
    Nobody,
    Client(Ticket),
    /// The partition that split a multicast.
    Multicast {
        thread: usize,
        slot: usize,
        index: usize,
    },
    /// The partition whose effects these were, up to a serial.
    Outbox {
        thread: usize,
        through: u64,
    },
    FanOuts(Address),
    Sweeper,
}

impl ReplyTo {
    /// Whether the reply leaves the partition, and so may promise that something is durable.
    pub fn is_external(self) -> bool {
        matches!(self, Self::Client(_) | Self::Multicast { .. } | Self::Outbox { .. })
    }
}

/// Who has asked for records.
#[derive(Clone, Copy)]
pub enum Reader {
    Line(LineId),
    Sweeper,
}

impl Reader {
    pub fn is_background(self) -> bool {
        matches!(self, Self::Line((_, Class::Background)) | Self::Sweeper)
    }
}

/// News that a partition always takes. There is never more of it than the work that is under way.
pub enum Event {
    /// The last frame that is durable, and a buffer to use again.
    Written(u64, Frame),
    Fetched(FetchResults),
    Checkpointed(NewDeadlines),
    Failed(Fault),
    /// Effects from a thread's outbox, up to a serial.
    Effects {
        thread: usize,
        through: u64,
        effects: Vec<Arc<Effect>>,
    },
    /// That thread has durably applied this one's effects, up to a serial.
    Applied {
        thread: usize,
        through: u64,
    },
    MulticastPart {
        slot: usize,
        index: usize,
        reply: Reply,
    },
    FanOutFinished(FanOutId),
}

/// Tells whoever waits on work that it cannot be done.
pub fn refuse(work: Work, sink: &mut dyn NoticeSink) {
    settle_claim(&work.operation, sink);
    refuse_client(work.reply_to, sink);
}

/// The waker waits for word of each claim. After a reopening the sweep finds every wake-up that is still owed.
pub fn settle_claim(operation: &Operation, sink: &mut dyn NoticeSink) {
    if let Operation::Request(Request::ClaimWake { device, .. }) = operation {
        sink.send(Notice::Wake(*device, Wake::Settled));
    }
}

pub fn refuse_client(reply_to: ReplyTo, sink: &mut dyn NoticeSink) {
    if let ReplyTo::Client(ticket) = reply_to {
        sink.send(Notice::Reply(ticket, Err(Refusal::Unavailable)));
    }
}
