//! A shard's requests on their way to the store, and the memory that unanswered ones take.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use super::node::Node;
use super::state::ConnectionId;
use crate::metrics::Counters;
use crate::model::Tick;
use crate::queue::Queue;
use crate::store::{Class, Deadline, Job, Request, Ticket, Timeouts};

/// With this many jobs waiting for room in the store's queue, a connection that adds one is parked.
const UNSENT_JOBS_MAX: usize = 512;

/// The node's total is brought up to date once a pass, and sooner after this much.
const UNPUBLISHED_BYTES_MAX: usize = 64 << 10;

// How many eighths of `limits.store_queue` may be in use before each kind of request is held back or refused. The last
// eighth is kept for the links.
const PIPELINE_EIGHTHS: usize = 3;
const SENDER_EIGHTHS: usize = 5;
const DEVICE_EIGHTHS: usize = 6;
const NEXT_STEP_EIGHTHS: usize = 7;

/// The connection that makes a request, and how the store is to rank that.
pub struct Requester {
    pub connection: ConnectionId,
    /// See [`Deadline::requester`].
    pub handle: Weak<()>,
    pub class: Class,
    /// Whether the request starts something. The next step of what has been let in is the last to be refused.
    pub is_new: bool,
}

pub struct StoreQueue {
    shard: usize,
    node: Arc<Node>,
    store: Arc<Queue<Job>>,
    pub timeouts: Timeouts,
    /// Jobs that wait for room in the store's queue, each with the connection that is parked until it has been sent.
    unsent: VecDeque<(Job, Option<ConnectionId>)>,
    /// The connections and serials of requests that there was no room for.
    refused: Vec<(ConnectionId, u32)>,
    serial: u32,
    /// The memory of this shard's unanswered requests, whether or not their connections are still there.
    bytes: usize,
    /// How much of `bytes` has been added to the node's total.
    published_bytes: usize,
    /// The other shards' part of the node's total, when that was last read.
    others_bytes: usize,
}

impl StoreQueue {
    pub fn new(shard: usize, node: Arc<Node>) -> Self {
        Self {
            shard,
            store: node.jobs[node.layout.thread_of_shard(shard) % node.jobs.len()].clone(),
            timeouts: Timeouts::of(&node.site.settings.limits),
            node,
            unsent: VecDeque::new(),
            refused: Vec::new(),
            serial: 0,
            bytes: 0,
            published_bytes: 0,
            others_bytes: 0,
        }
    }

    fn is_fuller_than(&self, eighths: usize) -> bool {
        self.bytes + self.others_bytes > self.node.site.settings.limits.store_queue.bytes() / 8 * eighths
    }

    /// Whether an HTTP connection should have only one request in the store at a time. That slows heavy senders
    /// down before anyone is refused.
    pub fn throttles_pipelines(&self) -> bool {
        self.is_fuller_than(PIPELINE_EIGHTHS)
    }

    /// Queues a request, and returns the serial under which its reply will come.
    pub fn submit(&mut self, request: Request, requester: Requester, now: Tick) -> u32 {
        let Requester { connection, handle, class, is_new } = requester;
        self.serial = self.serial.wrapping_add(1);
        let eighths = match (is_new, class) {
            (false, _) => NEXT_STEP_EIGHTHS,
            (true, Class::Device) => DEVICE_EIGHTHS,
            (true, _) => SENDER_EIGHTHS,
        };
        // An ack is never refused or dropped: it makes room, and nobody would send it again.
        let is_ack = matches!(request, Request::Ack { .. });
        if !is_ack && self.is_fuller_than(eighths) {
            self.refused.push((connection, self.serial));
            return self.serial;
        }
        let bytes = Job::bytes_of(&request);
        self.bytes += bytes as usize;
        if self.bytes > self.published_bytes + UNPUBLISHED_BYTES_MAX {
            self.publish();
        }
        let ticket =
            Ticket::Shard { shard: self.shard as u16, connection: connection.0, serial: self.serial, bytes };
        let deadline =
            (!is_ack).then(|| Deadline { begin_by: now + self.timeouts.begin, requester: handle, is_new });
        self.unsent.push_back((Job { request, ticket: Some(ticket), class, deadline }, None));
        self.serial
    }

    /// Queues a request that gets no reply.
    pub fn submit_one_way(&mut self, request: Request) {
        self.unsent.push_back((Job::new(request, None), None));
    }

    pub fn on_reply(&mut self, bytes: u32) {
        self.bytes = self.bytes.saturating_sub(bytes as usize);
    }

    /// If many jobs are unsent, parks a connection until the store has taken the job that it has just queued, and
    /// returns true. So a slow store holds back only those who add to its work, and others' pings are still answered.
    pub fn park_if_crowded(&mut self, connection: ConnectionId) -> bool {
        if self.unsent.len() >= UNSENT_JOBS_MAX
            && let Some((_, parked @ None)) = self.unsent.back_mut()
        {
            *parked = Some(connection);
            return true;
        }
        false
    }

    pub fn awaits_replies(&self) -> bool {
        self.bytes > 0
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn take_refused(&mut self) -> Vec<(ConnectionId, u32)> {
        std::mem::take(&mut self.refused)
    }

    /// Passes the store as many jobs as it has room for, and returns the connections to unpark.
    pub fn flush(&mut self, counters: &Counters) -> Vec<ConnectionId> {
        let mut released = Vec::new();
        if !self.unsent.is_empty() {
            while let Some((job, parked)) = self.unsent.pop_front() {
                if let Err(job) = self.store.push(job) {
                    self.unsent.push_front((job, parked));
                    break;
                }
                if let Some(connection) = parked {
                    released.push(connection);
                }
            }
            self.store.notify();
            counters.unsent_jobs.set(self.unsent.len());
        }
        if self.bytes != self.published_bytes {
            self.publish();
        }
        counters.store_queue_bytes.set(self.bytes);
        released
    }

    /// Brings the node's total up to date, and reads the other shards' part of it.
    fn publish(&mut self) {
        let change = self.bytes.wrapping_sub(self.published_bytes);
        let before = self.node.store_queue_bytes.fetch_add(change, Ordering::Relaxed);
        (self.others_bytes, self.published_bytes) = (before - self.published_bytes, self.bytes);
    }

    /// Called before each pass, since other shards' requests may have been answered meanwhile.
    pub fn read_node_total(&mut self) {
        self.others_bytes = self.node.store_queue_bytes.load(Ordering::Relaxed) - self.published_bytes;
    }

    pub fn shrink(&mut self) {
        self.unsent.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Layout;

    #[test]
    fn a_parked_connection_goes_on_when_its_own_job_does_though_others_keep_coming() {
        let jobs = vec![Arc::new(Queue::new(1, || {}))];
        let node = Node::bare(Arc::default(), Layout::SINGLE, jobs, Arc::new([]), 16);
        let (mut queue, counters) = (StoreQueue::new(0, node.clone()), Counters::default());
        let mut queued = 0;
        while !queue.park_if_crowded(ConnectionId(0)) {
            queue.submit_one_way(Request::Versions);
            queued += 1;
        }
        let released_after = (1..=2 * queued).find(|_| {
            queue.submit_one_way(Request::Versions);
            node.jobs[0].pop();
            !queue.flush(&counters).is_empty()
        });
        assert_eq!(released_after, Some(queued));
    }
}
