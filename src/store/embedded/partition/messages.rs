//! The messages that a partition receives: work to do, and events from its disk threads and from other partitions.

use std::sync::Arc;

use crate::mailbox::{Effect, FanOutId, Operation, Read, Subject};
use crate::model::{Address, MessageId, Tick};
use crate::store::embedded::cache::Found;
use crate::store::embedded::checkpoint::NewDeadlines;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::journal::Frame;
use crate::store::{Class, Deadline, Job, Notice, NoticeSink, Refusal, Reply, Request, Ticket, Wake};

pub struct Work {
    pub operation: Operation,
    pub reply_to: ReplyTo,
    pub class: Class,
    pub deadline: Option<Deadline>,
    /// How many times a read for this work has failed.
    pub retries: u8,
}

/// Work with the same subject and class is done in its order of arrival.
pub type QueueKey = (Subject, Class);

impl From<Job> for Work {
    fn from(Job { request, ticket, class, deadline }: Job) -> Self {
        let reply_to = ticket.map_or(ReplyTo::Nobody, ReplyTo::Client);
        Self { operation: Operation::Request(request), reply_to, class, deadline, retries: 0 }
    }
}

impl Work {
    pub fn internal(operation: Operation, reply_to: ReplyTo) -> Self {
        Self { operation, reply_to, class: Class::Background, deadline: None, retries: 0 }
    }

    /// Whether the store started this work itself, which it does only when there is room for it.
    pub fn is_internal(&self) -> bool {
        matches!(self.reply_to, ReplyTo::Outbox { .. } | ReplyTo::FanOuts(_) | ReplyTo::Sweeper)
    }

    pub fn applies_effects(&self) -> bool {
        matches!(self.reply_to, ReplyTo::Outbox { .. })
    }

    /// The message ids, if this is an ack that wants no reply.
    pub fn unanswered_ack(&self) -> Option<&[MessageId]> {
        match (&self.operation, self.reply_to) {
            (Operation::Request(Request::Ack { ids, .. }), ReplyTo::Nobody) => Some(ids),
            _ => None,
        }
    }

    pub fn queue_key(&self) -> QueueKey {
        (self.operation.subject(), self.class)
    }

    pub fn is_new(&self) -> bool {
        self.deadline.as_ref().is_some_and(|deadline| deadline.is_new)
    }

    pub fn is_expired(&self, now: Tick) -> bool {
        self.deadline.as_ref().is_some_and(|deadline| deadline.has_passed(now))
    }

    /// Whether this is a client's work that the shards do not count, so that the partition must limit how much of it
    /// waits.
    pub fn is_uncounted(&self) -> bool {
        self.deadline.is_none() && !self.is_internal()
    }

    /// Whether this is better refused than kept while the disk hangs, because a client is told or little is lost.
    pub fn may_be_shed(&self) -> bool {
        use Request::*;
        matches!(self.reply_to, ReplyTo::Client(_) | ReplyTo::Multicast { .. })
            || matches!(
                self.operation,
                Operation::Request(Ack { .. } | Touch { .. } | SignIn { .. } | RecordEvent { .. })
            )
    }
}

/// Who is told when an operation ends.
#[derive(Clone, Copy)]
pub enum ReplyTo {
    Nobody,
    Client(Ticket),
    /// The partition that split a multicast.
    Multicast {
        thread: usize,
        multicast_id: usize,
        index: usize,
    },
    /// The partition that sent these effects. `through` is the serial of the last one.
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

/// Who a read is for.
#[derive(Clone, Copy)]
pub enum Requester {
    Queue(QueueKey),
    Sweeper,
}

impl Requester {
    pub fn is_background(self) -> bool {
        matches!(self, Self::Queue((_, Class::Background)) | Self::Sweeper)
    }
}

pub type Fetches = Vec<(Requester, Vec<Read>)>;
pub type FetchResults = Vec<(Requester, Result<Vec<Found>, StorageError>)>;

/// A message that a partition never refuses. The number of events is bounded by the work in progress.
pub enum Event {
    /// A batch was written. This has the last durable frame's number, and the batch's buffer for reuse.
    Written(u64, Frame),
    Fetched(FetchResults),
    Checkpointed(NewDeadlines),
    Failed(StorageError),
    /// Effects from the outbox of `thread`, up to the serial `through`.
    Effects {
        thread: usize,
        through: u64,
        effects: Vec<Arc<Effect>>,
    },
    /// `thread` has durably applied this partition's effects, up to the serial `through`.
    Applied {
        thread: usize,
        through: u64,
    },
    MulticastPart {
        multicast_id: usize,
        index: usize,
        reply: Reply,
    },
    FanOutFinished(FanOutId),
}

/// Tells whoever waits for the work that the store is unavailable.
pub fn refuse(work: Work, sink: &mut dyn NoticeSink) {
    settle_claim(&work.operation, sink);
    refuse_client(work.reply_to, sink);
}

/// Ends a wake-up claim that will not run, since the waker waits for a notice about each. After a reopening, the sweep
/// finds every wake-up that is still owed.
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
