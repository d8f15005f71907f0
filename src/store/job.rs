//! A request on its way to a store, with who waits for it and for how long.

use std::sync::Weak;

use super::Request;
use crate::model::Tick;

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
}

/// Names the client. The store only hands it back.
#[derive(Clone, Copy, Debug)]
pub enum Ticket {
    Shard { shard: u16, connection: u64, serial: u32 },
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
