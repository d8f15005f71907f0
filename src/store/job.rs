//! A request on its way to a store, with the address for its reply, its scheduling class and its deadline.

use std::sync::Weak;
use std::time::Duration;

use super::{AppAction, FleetRequest, Request};
use crate::config::Limits;
use crate::model::Tick;

/// The memory that a queued operation takes, apart from its payload.
const OPERATION_BYTES: usize = 1024;

pub struct Job {
    pub request: Request,
    /// Where the reply goes, if one is wanted.
    pub ticket: Option<Ticket>,
    pub class: Class,
    /// A job with no deadline waits for as long as it takes.
    pub deadline: Option<Deadline>,
}

impl Job {
    /// Makes a job that is not refused when the store is behind. The sender must bound its own requests.
    pub fn new(request: Request, ticket: Option<Ticket>) -> Self {
        Self { request, ticket, class: Class::Device, deadline: None }
    }

    /// Estimates the memory that a request takes until it is answered, in its sender and in the store together.
    pub fn bytes_of(request: &Request) -> u32 {
        let (operations, content) = match request {
            Request::Publish { message } | Request::Send { message, .. } => (1, message.payload.len()),
            Request::PublishToTopic(topic_message) => (1, topic_message.message.payload.len()),
            Request::Fleet(request) => match &**request {
                FleetRequest::ForName { task, .. } if let AppAction::Send { message, .. } = &task.action => {
                    (1, message.payload.len())
                }
                _ => (1, 0),
            },
            Request::Multicast(multicast) => (multicast.apps.len().max(1), multicast.message.payload.len()),
            Request::Upstream(upstream) => (1, 2 * upstream.data.len()),
            Request::Ack { ids, .. } => (1, size_of_val(&ids[..])),
            _ => (1, 0),
        };
        (operations * OPERATION_BYTES + content).try_into().unwrap_or(u32::MAX)
    }
}

/// Identifies who gets a job's reply. The store only hands it back.
#[derive(Clone, Copy, Debug)]
pub enum Ticket {
    /// `bytes` is what the request counts for against `limits.store_queue`.
    Shard {
        shard: u16,
        connection: u64,
        serial: u32,
        bytes: u32,
    },
    Link(usize),
}

/// Kinds of work that take turns when the store is behind. An earlier class gets more turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// Sign-ins, pages and acks, which empty the store. Also the links' few requests.
    Device,
    /// New mail from senders.
    Sender,
    /// What the store starts by itself: fan-outs and sweeps.
    Background,
}

impl Class {
    pub const ALL: [Self; 3] = [Self::Device, Self::Sender, Self::Background];
}

/// `limits.store_timeout`, and the times that follow from it.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// Once a job has waited this long, the store is behind.
    pub behind: Duration,
    /// How long a job may wait to be begun.
    pub begin: Duration,
    /// How long the disk may take to finish a read or a write.
    pub stalled: Duration,
    /// How long a job may wait to be answered.
    pub answer: Duration,
}

impl Timeouts {
    pub fn of(limits: &Limits) -> Self {
        let answer = *limits.store_timeout;
        let tenth = answer / 10;
        Self { behind: tenth, begin: 3 * tenth, stalled: 4 * tenth, answer }
    }
}

/// When a queued job is no longer worth beginning.
#[derive(Clone)]
pub struct Deadline {
    pub begin_by: Tick,
    /// The job's sender holds the strong reference for as long as it wants the answer.
    pub requester: Weak<()>,
    /// Whether the job starts new work, rather than continuing work that was admitted. A store that is behind
    /// refuses new work.
    pub is_new: bool,
}

impl Deadline {
    pub fn has_passed(&self, now: Tick) -> bool {
        now >= self.begin_by || self.requester.strong_count() == 0
    }
}
