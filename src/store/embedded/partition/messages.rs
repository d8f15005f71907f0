//! What is sent to a partition.

use std::sync::Arc;

use crate::mailbox::{Effect, FanOutId, Operation, Subject};
use crate::model::Address;
use crate::store::embedded::cache::Found;
use crate::store::embedded::checkpoint::NewDeadlines;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::journal::Frame;
use crate::store::{Job, Notice, NoticeSink, Refusal, Reply, Request, Ticket, Wake};

pub struct Work {
    pub operation: Operation,
    pub reply_to: ReplyTo,
}

impl From<Job> for Work {
    fn from(Job { request, ticket, .. }: Job) -> Self {
        Self {
            operation: Operation::Request(request),
            reply_to: ticket.map_or(ReplyTo::Nobody, ReplyTo::Client),
        }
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
    Blocked(Subject),
    Sweeper,
}

/// News that a partition always takes. There is never more of it than the work that is under way.
pub enum Event {
    /// The last frame that is durable, and a buffer to use again.
    Written(u64, Frame),
    Fetched(Vec<(Reader, Vec<Found>)>),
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
    // After a reopening the sweep finds every wake-up that is still owed.
    if let Operation::Request(Request::ClaimWake { device, .. }) = work.operation {
        sink.send(Notice::Wake(device, Wake::Settled));
    }
    refuse_client(work.reply_to, sink);
}

pub fn refuse_client(reply_to: ReplyTo, sink: &mut dyn NoticeSink) {
    if let ReplyTo::Client(ticket) = reply_to {
        sink.send(Notice::Reply(ticket, Err(Refusal::Unavailable)));
    }
}
