//! A shard's requests on their way to the store, and the memory that unanswered ones take.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use super::connection::Id;
use super::context::Node;
use crate::metrics::Counters;
use crate::model::Tick;
use crate::queue::Queue;
use crate::store::{Class, Deadline, Job, Request, Ticket, Timeouts};

/// With this many jobs waiting for room in the store's queue, a connection that adds one is parked.
const UNSENT_JOBS_MAX: usize = 512;

/// The node's total is brought up to date once a pass, and sooner after this much.
const UNPUBLISHED_BYTES_MAX: usize = 64 << 10;

// How many eighths of `limits.store_queue` may be taken. The last is the links'.
const PIPELINE_EIGHTHS: usize = 3;
const SENDER_EIGHTHS: usize = 5;
const DEVICE_EIGHTHS: usize = 6;
const NEXT_STEP_EIGHTHS: usize = 7;

/// Who asks.
pub struct Asker {
    pub connection: Id,
    /// See [`Deadline::asker`].
    pub handle: Weak<()>,
    pub class: Class,
    pub is_new: bool,
}

pub struct StoreQueue {
    shard: usize,
    node: Arc<Node>,
    store: Arc<Queue<Job>>,
    pub timeouts: Timeouts,
    /// Each with the connection that is parked until it has gone.
    unsent: VecDeque<(Job, Option<Id>)>,
    /// The connections and serials of requests that there was no room for.
    refused: Vec<(Id, u32)>,
    serial: u32,
    /// What its requests take until the store answers them, whether or not their askers are still there.
    bytes: usize,
    published_bytes: usize,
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

    fn has_taken(&self, eighths: usize) -> bool {
        self.bytes + self.others_bytes > self.node.site.settings.limits.store_queue.bytes() / 8 * eighths
    }

    /// Whether a connection that waits for one answer should ask no more until then. So those who ask much are
    /// slowed down before anyone is refused.
    pub fn holds_pipelines(&self) -> bool {
        self.has_taken(PIPELINE_EIGHTHS)
    }

    /// Queues a request, and gives the serial under which its reply will come.
    pub fn ask(&mut self, request: Request, asker: Asker, now: Tick) -> u32 {
        let Asker { connection, handle, class, is_new } = asker;
        self.serial = self.serial.wrapping_add(1);
        let eighths = match class {
            _ if !is_new => NEXT_STEP_EIGHTHS,
            Class::Device => DEVICE_EIGHTHS,
            _ => SENDER_EIGHTHS,
        };
        // An ack makes room, and nobody would send it again.
        let is_ack = matches!(request, Request::Ack { .. });
        if !is_ack && self.has_taken(eighths) {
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
            (!is_ack).then(|| Deadline { begin_by: now + self.timeouts.begin, asker: handle, is_new });
        self.unsent.push_back((Job { request, ticket: Some(ticket), class, deadline }, None));
        self.serial
    }

    pub fn tell(&mut self, request: Request) {
        self.unsent.push_back((Job::new(request, None), None));
    }

    pub fn on_reply(&mut self, bytes: u32) {
        self.bytes = self.bytes.saturating_sub(bytes as usize);
    }

    /// Whether a connection must stop until the store has taken the job that it has just queued.
    /// So a slow store holds back those who add to its work, in turn, and pings are still answered.
    pub fn parks(&mut self, connection: Id) -> bool {
        let is_crowded = self.unsent.len() >= UNSENT_JOBS_MAX;
        match self.unsent.back_mut() {
            Some((_, parked @ None)) if is_crowded => *parked = Some(connection),
            _ => return false,
        }
        true
    }

    pub fn awaits_replies(&self) -> bool {
        self.bytes > 0
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn take_refused(&mut self) -> Vec<(Id, u32)> {
        std::mem::take(&mut self.refused)
    }

    /// Passes the store as many jobs as it has room for, and returns the connections that may go on.
    pub fn send(&mut self, counters: &Counters) -> Vec<Id> {
        let mut released = Vec::new();
        if !self.unsent.is_empty() {
            while let Some((job, parked)) = self.unsent.pop_front() {
                if let Err(job) = self.store.push(job) {
                    self.unsent.push_front((job, parked));
                    break;
                }
                released.extend(parked);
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

    fn publish(&mut self) {
        let change = self.bytes.wrapping_sub(self.published_bytes);
        let before = self.node.store_queue_bytes.fetch_add(change, Ordering::Relaxed);
        (self.others_bytes, self.published_bytes) = (before - self.published_bytes, self.bytes);
    }

    /// Comes before a pass, since the others may have given back what they had taken.
    pub fn look_at_others(&mut self) {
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
        while !queue.parks(Id(0)) {
            queue.tell(Request::Versions);
            queued += 1;
        }
        let released_after = (1..=2 * queued).find(|_| {
            queue.tell(Request::Versions);
            node.jobs[0].pop();
            !queue.send(&counters).is_empty()
        });
        assert_eq!(released_after, Some(queued));
    }
}
