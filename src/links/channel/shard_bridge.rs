//! Passes the shards' messages to a node's hub, and the hub's tasks to the shards and the store.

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

/// The task between the hub and the other threads. It always keeps reading `upward`, even while a queue that it
/// writes is full.
pub struct ShardBridge {
    pub upward: Arc<Queue<Upward>>,
    pub upward_ready: Arc<Notify>,
    pub inboxes: Inboxes,
    pub jobs: Arc<Queue<Job>>,
    /// Whether any device can be asleep.
    pub has_wakeup_networks: Arc<AtomicBool>,
    /// The item that a full queue returned, which is tried again first.
    pub refused: Option<Outgoing>,
}

pub enum Outgoing {
    ShardMessage(usize, ShardMessage),
    Job(Job),
}

impl ShardBridge {
    pub async fn run(mut self, hub: watch::Sender<Hub>) {
        let mut changes = hub.subscribe();
        loop {
            changes.mark_unchanged();
            let has_worked = hub.send_if_modified(|hub| {
                let mut handled = 0;
                while handled < WORK_PER_PASS
                    && let Some(upward) = self.upward.pop()
                {
                    hub.handle(upward);
                    handled += 1;
                }
                handled + self.dispatch_tasks(hub) > 0
            });
            if has_worked || !self.upward.may_sleep() {
                tokio::task::yield_now().await;
            } else {
                tokio::select! {
                    () = self.upward_ready.notified() => {}
                    _ = changes.changed() => {}
                    () = sleep(RETRY_AFTER), if self.refused.is_some() => {}
                }
            }
            self.upward.awake();
        }
    }

    /// Pushes the hub's tasks to their queues until one is full, and returns how many were done.
    fn dispatch_tasks(&mut self, hub: &mut Hub) -> usize {
        let to_outgoing = |task| match task {
            Task::ToShard(shard, downward) => {
                Outgoing::ShardMessage(shard, ShardMessage::Channel(Box::new(downward)))
            }
            Task::Wake(device) => Outgoing::Job(Job::new(Request::Wake { device }, None)),
        };
        let (mut done, mut shards_to_notify) = (0, Vec::new());
        while done < WORK_PER_PASS
            && let Some(outgoing) = self.refused.take().or_else(|| hub.poll_task().map(to_outgoing))
        {
            self.refused = match outgoing {
                Outgoing::ShardMessage(shard, message) => {
                    shards_to_notify.push(shard);
                    self.inboxes[shard]
                        .push(message)
                        .err()
                        .map(|message| Outgoing::ShardMessage(shard, message))
                }
                Outgoing::Job(_) if !self.has_wakeup_networks.load(Ordering::Relaxed) => None,
                Outgoing::Job(job) => self.jobs.push(job).err().map(Outgoing::Job),
            };
            if self.refused.is_some() {
                break;
            }
            done += 1;
        }
        for shard in shards_to_notify {
            self.inboxes[shard].notify();
        }
        if done > 0 && self.has_wakeup_networks.load(Ordering::Relaxed) {
            self.jobs.notify();
        }
        done
    }
}
