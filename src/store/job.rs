//! A request on its way to a store, with who waits for it and for how long.

use std::sync::Weak;
use std::time::Duration;

use super::{AppAction, FleetRequest, Request};
use crate::config::Limits;
use crate::model::Tick;

/// What an operation that waits takes beside its content.
const OPERATION_BYTES: usize = 1024;

pub struct Job {
    pub request: Request,
    /// Where the reply goes, if one is wanted.
    pub ticket: Option<Ticket>,
    pub class: Class,
    /// Without one it waits for as long as it takes.
    pub deadline: Option<Deadline>,
}

impl Job {
    /// For whoever bounds its own requests, and so need not be refused when the store is behind.
    pub fn new(request: Request, ticket: Option<Ticket>) -> Self {
        Self { request, ticket, class: Class::Device, deadline: None }
    }

    /// About how much memory a request takes until it is answered, in its asker and in the store together.
    pub fn bytes_of(request: &Request) -> u32 {
        let (operations, content) = match request {
            Request::Publish { message } | Request::Send { message, .. } => (1, message.payload.len()),
            Request::Announce(announcement) => (1, announcement.message.payload.len()),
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

/// Names the client. The store only hands it back.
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

/// Kinds of work that take turns when the store is behind. An earlier one gets more of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// Sign-ins, pages and acks, which empty the store. Also the links' few requests.
    Device,
    /// New mail.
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
    /// For a job to be begun.
    pub begin: Duration,
    /// For the disk to finish a read or a write.
    pub stalled: Duration,
    /// For a job to be answered.
    pub answer: Duration,
}

impl Timeouts {
    pub fn of(limits: &Limits) -> Self {
        let answer = *limits.store_timeout;
        let tenth = answer / 10;
        Self { behind: tenth, begin: 3 * tenth, stalled: 4 * tenth, answer }
    }
}

/// When a job that has had to wait is no longer worth beginning.
#[derive(Clone)]
pub struct Deadline {
    pub begin_by: Tick,
    /// Its asker holds the other end for as long as it wants the answer.
    pub asker: Weak<()>,
    /// Whether it is the start of something, rather than its next step. A store that is behind refuses those.
    pub is_new: bool,
}

impl Deadline {
    pub fn has_passed(&self, now: Tick) -> bool {
        now >= self.begin_by || self.asker.strong_count() == 0
    }
}
