//! Forwards effects: what a change in one bucket means for other buckets.
//!
//! An effect is committed with its cause, and stays in the outbox until every bucket that it concerns has applied
//! it. Each of those records how far it has applied this outbox, so any node may forward an effect, and do so more
//! than once. An unreachable bucket holds up only its own effects.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout};

use crate::mailbox::cluster::Serial;
use crate::mailbox::{Effect, Operation};
use crate::model::Stripe;
use crate::store::redis::keys::{self, Bucket, all_buckets};
use crate::store::redis::records::OutboxState;
use crate::store::redis::retrying_client::RetryingClient;
use crate::store::{BucketSet, Refusal};

const EFFECTS_PER_READ: usize = 128;

/// Bounds a step by the number of target buckets too, since a broadcast is copied to each bucket of its audience.
const COPIES_PER_STEP: u64 = 1024;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(8);

/// An entry of the Redis stream: its id, and its one field and value.
type Entry = (Vec<u8>, (Vec<u8>, Vec<u8>));

pub fn parse_serial(id: &[u8]) -> Option<Serial> {
    let (time, sequence) = str::from_utf8(id).ok()?.split_once('-')?;
    Some((time.parse().ok()?, sequence.parse().ok()?))
}

#[derive(Default)]
struct Outbox {
    is_started: Cell<bool>,
    changed: Notify,
    /// `stuck` and `backlog` are as in [`OutboxState`].
    stuck: Cell<BucketSet>,
    backlog: Cell<usize>,
    /// Each waiter is sent the stuck buckets, once the effects up to its serial have been tried.
    waiters: RefCell<Vec<(Serial, oneshot::Sender<BucketSet>)>>,
}

/// How far one outbox has been forwarded.
#[derive(Default)]
struct Progress {
    /// Every effect up to here has reached each of its buckets that is not stuck.
    reached: Serial,
    /// The ids of effects that have reached all their buckets, and are yet to be removed.
    finished: Vec<Vec<u8>>,
    retry: Option<Retry>,
}

/// The last time that forwarding went back to the front of the outbox, to retry stuck buckets.
#[derive(Clone, Copy)]
struct Retry {
    began: Instant,
    pause: Duration,
    /// How far forwarding had got before that. Cleared once it reaches the outbox's end.
    had_reached: Serial,
}

pub struct Outboxes {
    client: Rc<RetryingClient>,
    outboxes: Vec<Outbox>,
}

impl Outboxes {
    pub fn new(client: Rc<RetryingClient>) -> Rc<Self> {
        Rc::new(Self { client, outboxes: all_buckets().map(|_| Outbox::default()).collect() })
    }

    pub fn state(&self, bucket: Bucket) -> OutboxState {
        let Outbox { stuck, backlog, .. } = &self.outboxes[usize::from(bucket)];
        OutboxState { stuck: stuck.get(), backlog: backlog.get() }
    }

    /// Wakes the task that forwards a bucket's outbox. This node has just added `added` effects to it.
    pub fn forward_soon(self: &Rc<Self>, bucket: Bucket, added: usize) {
        let outbox = &self.outboxes[usize::from(bucket)];
        outbox.backlog.update(|backlog| backlog + added);
        outbox.changed.notify_one();
        if !outbox.is_started.replace(true) {
            spawn_local(self.clone().run_forwarding(bucket));
        }
    }

    /// Returns a future for the `effects` that an operation's answer must wait for, if there are any. Their serials
    /// are at most `last`.
    pub fn await_effects(
        &self,
        bucket: Bucket,
        last: Serial,
        effects: &[Effect],
    ) -> Option<impl Future<Output = Result<(), Refusal>> + use<>> {
        // A broadcast is seldom awaited, since later requests see it in its address's own records.
        let is_awaited = |effect: &Effect| match effect {
            Effect::Broadcast { .. } => effect.is_needed_for_answer(),
            _ => effect.is_awaited(),
        };
        if !effects.iter().any(is_awaited) {
            return None;
        }
        let needed = effects.iter().filter(|effect| effect.is_needed_for_answer());
        let needed = BucketSet::from_iter(needed.flat_map(|effect| effect.buckets().iter()));
        let (sender, tried) = oneshot::channel();
        self.outboxes[usize::from(bucket)].waiters.borrow_mut().push((last, sender));
        // Only a needed effect can fail the answer. Any other is durable in the outbox, and will be forwarded later.
        Some(async move {
            let stuck = tried.await.unwrap_or(BucketSet::ALL);
            if needed.overlaps(stuck) { Err(Refusal::Unavailable) } else { Ok(()) }
        })
    }

    async fn run_forwarding(self: Rc<Self>, bucket: Bucket) {
        let outbox = &self.outboxes[usize::from(bucket)];
        let mut progress = Progress::default();
        let mut has_failed = false;
        loop {
            if has_failed || !outbox.stuck.get().is_empty() {
                _ = timeout(RETRY_INTERVAL, outbox.changed.notified()).await;
            } else {
                outbox.changed.notified().await;
            }
            has_failed = self.forward_all(bucket, &mut progress).await.is_err();
            if has_failed {
                outbox.waiters.borrow_mut().clear();
            }
            // Starting from the front costs nothing while the outbox is empty, and is necessary if its stream has
            // been created anew.
            if outbox.stuck.get().is_empty() {
                progress = Progress::default();
            }
        }
    }

    /// Goes back to the front if a stuck bucket may be back, but not so often that new effects never have their turn.
    fn retry_stuck(&self, outbox: &Outbox, progress: &mut Progress) {
        let status = self.client.backend.status();
        let may_be_back = |target: &Bucket| status.is_reachable(*target) && !status.unreplicated.has(*target);
        let is_too_soon = progress
            .retry
            .is_some_and(|retry| progress.reached < retry.had_reached || retry.began.elapsed() < retry.pause);
        if is_too_soon || !outbox.stuck.get().iter().any(|target| may_be_back(&target)) {
            return;
        }
        outbox.stuck.update(|stuck| stuck.iter().filter(|target| !may_be_back(target)).collect());
        let pause = progress.retry.map_or(RETRY_INTERVAL, |retry| RETRY_PAUSE_MAX.min(2 * retry.pause));
        let had_reached = std::mem::take(&mut progress.reached);
        progress.retry = Some(Retry { began: Instant::now(), pause, had_reached });
    }

    /// Forwards the outbox, and returns once every effect has been tried.
    async fn forward_all(&self, bucket: Bucket, progress: &mut Progress) -> Result<(), Refusal> {
        let outbox = &self.outboxes[usize::from(bucket)];
        loop {
            self.retry_stuck(outbox, progress);
            let waiters_before = outbox.waiters.borrow().len();
            let entries = self.read(bucket, progress).await?;
            if entries.is_empty() {
                if let Some(retry) = &mut progress.retry {
                    retry.had_reached = Serial::default();
                }
                // Another node has forwarded the effects of those that were waiting before the read.
                for (_, waiter) in outbox.waiters.borrow_mut().drain(..waiters_before) {
                    _ = waiter.send(outbox.stuck.get());
                }
                return Ok(());
            }
            self.deliver(bucket, entries, progress).await;
            for (_, waiter) in
                outbox.waiters.borrow_mut().extract_if(.., |(last, _)| *last <= progress.reached)
            {
                _ = waiter.send(outbox.stuck.get());
            }
        }
    }

    /// Removes the effects that are finished, and returns the next few.
    async fn read(&self, bucket: Bucket, progress: &mut Progress) -> Result<Vec<Entry>, Refusal> {
        let mut script = self.client.script(bucket);
        let key = self.client.key(bucket, keys::OUTBOX);
        let (time, sequence) = progress.reached;
        if !progress.finished.is_empty() {
            script.add("XDEL", key.clone()).args.clone_from(&progress.finished);
        }
        script.add("XLEN", key.clone());
        script
            .add("XRANGE", key)
            .arg(format!("({time}-{sequence}"))
            .arg("+")
            .arg("COUNT")
            .arg(EFFECTS_PER_READ);
        let (mut results, master) = self.client.run_on::<Vec<redis::Value>>(bucket, script).await?;
        progress.finished.clear();
        let entries = results.pop().and_then(|entries| entries.into_sequence().ok()).unwrap_or_default();
        let backlog = results.pop().and_then(|length| redis::from_redis_value(length).ok());
        self.outboxes[usize::from(bucket)].backlog.set(backlog.unwrap_or(0));
        let entries =
            Vec::from_iter(entries.into_iter().filter_map(|entry| redis::from_redis_value(entry).ok()));
        if !entries.is_empty() {
            // An effect must not be forwarded while a failover could still undo its cause.
            self.client.await_replicas(bucket, master).await?;
        }
        Ok(entries)
    }

    async fn deliver(&self, source: Bucket, entries: Vec<Entry>, progress: &mut Progress) {
        let stuck = &self.outboxes[usize::from(source)].stuck;
        let status = self.client.backend.status();
        let (mut by_target, mut taken, mut copies) = (BTreeMap::<Bucket, Vec<_>>::new(), Vec::new(), 0);
        for (id, (_, value)) in entries {
            if copies >= COPIES_PER_STEP {
                break;
            }
            let Some(serial) = parse_serial(&id) else { break };
            progress.reached = serial;
            let Ok(effect) = postcard::from_bytes(&value).map(Arc::<Effect>::new) else {
                tracing::error!("an entry of an outbox in Redis is damaged, and has been dropped");
                progress.finished.push(id);
                continue;
            };
            // The commit that caused the effect has already applied it to the source bucket.
            let targets = BucketSet::from_iter(effect.buckets().iter().filter(|target| *target != source));
            for target in targets.iter() {
                by_target.entry(target).or_default().push((serial, effect.clone()));
            }
            copies += targets.count();
            taken.push((id, targets));
        }
        // Every target's operation is queued before any reply is awaited.
        let mut replies = Vec::with_capacity(by_target.len());
        for (bucket, effects) in by_target {
            if stuck.get().has(bucket) || !status.is_reachable(bucket) {
                replies.push((bucket, None));
            } else {
                let operation =
                    Operation::Receive { source, target: Stripe::of_bucket(bucket).start, effects };
                replies.push((bucket, Some(self.client.node.execute(operation))));
            }
        }
        for (target, reply) in replies {
            let is_applied = match reply {
                Some(reply) => reply.await.is_ok(),
                None => false,
            };
            if !is_applied {
                stuck.update(|stuck| stuck.iter().chain([target]).collect());
            }
        }
        let is_finished = |targets: &BucketSet| !targets.overlaps(stuck.get());
        progress
            .finished
            .extend(taken.into_iter().filter(|(_, targets)| is_finished(targets)).map(|(id, _)| id));
    }
}
