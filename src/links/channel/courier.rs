//! Carries what the shards send to a node's hub, and the hub's tasks to other threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use crate::protocols::channel::Upward;
use crate::protocols::channel::node::{Hub, Task};
use crate::queue::{Queue, RETRY_AFTER};
use crate::shard::ShardMessage;
use crate::store::{Job, Request};

const WORK_PER_PASS: usize = 256;

pub type Inboxes = Arc<[Arc<Queue<ShardMessage>>]>;

/// It never stops taking what the shards send.
pub struct Courier {
    pub upward: Arc<Queue<Upward>>,
    pub bell: Arc<Notify>,
    pub inboxes: Inboxes,
    pub jobs: Arc<Queue<Job>>,
    /// Whether any device can be asleep.
    pub wakes: Arc<AtomicBool>,
    /// What a full queue handed back.
    pub refused: Option<Parcel>,
}

pub enum Parcel {
    ShardMessage(usize, ShardMessage),
    Job(Job),
}

impl Courier {
    pub async fn run(mut self, hub: watch::Sender<Hub>) {
        let mut changes = hub.subscribe();
        loop {
            changes.mark_unchanged();
            let has_worked = hub.send_if_modified(|hub| {
                let taken = std::iter::from_fn(|| self.upward.pop())
                    .take(WORK_PER_PASS)
                    .map(|upward| hub.handle(upward));
                taken.count() + self.carry(hub) > 0
            });
            if has_worked || !self.upward.may_sleep() {
                tokio::task::yield_now().await;
            } else {
                tokio::select! {
                    () = self.bell.notified() => {}
                    _ = changes.changed() => {}
                    () = sleep(RETRY_AFTER), if self.refused.is_some() => {}
                }
            }
            self.upward.awake();
        }
    }

    /// Says how many tasks it has done.
    fn carry(&mut self, hub: &mut Hub) -> usize {
        let pack = |task| match task {
            Task::Post(shard, downward) => {
                Parcel::ShardMessage(shard, ShardMessage::Channel(Box::new(downward)))
            }
            Task::Wake(device) => Parcel::Job(Job::new(Request::Wake { device }, None)),
        };
        let (mut done, mut written) = (0, Vec::new());
        while done < WORK_PER_PASS
            && let Some(parcel) = self.refused.take().or_else(|| hub.poll_task().map(pack))
        {
            self.refused = match parcel {
                Parcel::ShardMessage(shard, message) => {
                    written.push(shard);
                    self.inboxes[shard]
                        .push(message)
                        .err()
                        .map(|message| Parcel::ShardMessage(shard, message))
                }
                Parcel::Job(_) if !self.wakes.load(Ordering::Relaxed) => None,
                Parcel::Job(job) => self.jobs.push(job).err().map(Parcel::Job),
            };
            if self.refused.is_some() {
                break;
            }
            done += 1;
        }
        written.into_iter().for_each(|shard| self.inboxes[shard].notify());
        if done > 0 && self.wakes.load(Ordering::Relaxed) {
            self.jobs.notify();
        }
        done
    }
}
