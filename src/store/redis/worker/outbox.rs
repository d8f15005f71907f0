//! Carries what a change in one bucket means for others.
//!
//! An effect is committed with its cause, and stays in the outbox until every bucket that it concerns has it. Each of
//! those remembers how far it has had this outbox, so any node may carry an effect, and carry it again. A bucket that
//! is away holds up only the effects that are for it.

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
use crate::store::redis::caller::Caller;
use crate::store::redis::keys::{self, Bucket, all_buckets};
use crate::store::redis::records::OutboxState;
use crate::store::{BucketSet, Refusal};

const EFFECTS_PER_READ: usize = 128;

/// A broadcast is a copy for each bucket of its audience, so a step carries fewer of those.
const COPIES_PER_STEP: u64 = 1024;

const TRY_AGAIN_AFTER: Duration = Duration::from_secs(1);
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(8);

/// An entry's id, and its field and value.
type Entry = (Vec<u8>, (Vec<u8>, Vec<u8>));

pub fn parse_serial(id: &[u8]) -> Option<Serial> {
    let (time, sequence) = str::from_utf8(id).ok()?.split_once('-')?;
    Some((time.parse().ok()?, sequence.parse().ok()?))
}

#[derive(Default)]
struct Outbox {
    is_started: Cell<bool>,
    has_news: Notify,
    /// These two are as in [`OutboxState`].
    stuck: Cell<BucketSet>,
    backlog: Cell<usize>,
    /// Each is told which buckets are stuck, once the effects up to its serial have been tried.
    waiters: RefCell<Vec<(Serial, oneshot::Sender<BucketSet>)>>,
}

/// How far one outbox has been carried.
#[derive(Default)]
struct Progress {
    /// Every effect up to here has reached each of its buckets that is not stuck.
    reached: Serial,
    /// The ids of effects that have reached all their buckets, and are yet to be removed.
    finished: Vec<Vec<u8>>,
    retry: Option<Retry>,
}

/// The last time that the outbox was begun again for the sake of stuck buckets.
#[derive(Clone, Copy)]
struct Retry {
    began: Instant,
    pause: Duration,
    /// Where it was before. That is forgotten once it finds the outbox's end.
    had_reached: Serial,
}

pub struct Outboxes {
    caller: Rc<Caller>,
    outboxes: Vec<Outbox>,
}

impl Outboxes {
    pub fn new(caller: Rc<Caller>) -> Rc<Self> {
        Rc::new(Self { caller, outboxes: all_buckets().map(|_| Outbox::default()).collect() })
    }

    pub fn state(&self, bucket: Bucket) -> OutboxState {
        let Outbox { stuck, backlog, .. } = &self.outboxes[usize::from(bucket)];
        OutboxState { stuck: stuck.get(), backlog: backlog.get() }
    }

    /// This node has just `added` so many effects.
    pub fn carry_soon(self: &Rc<Self>, bucket: Bucket, added: usize) {
        let outbox = &self.outboxes[usize::from(bucket)];
        outbox.backlog.update(|backlog| backlog + added);
        outbox.has_news.notify_one();
        if !outbox.is_started.replace(true) {
            spawn_local(self.clone().keep_carrying(bucket));
        }
    }

    /// Waits for those of an operation's effects that its answer must, if there are any. They are no later than `last`.
    pub fn await_effects(
        &self,
        bucket: Bucket,
        last: Serial,
        effects: &[Effect],
    ) -> Option<impl Future<Output = Result<(), Refusal>> + use<>> {
        // Later requests see a broadcast by its address's own records.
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
        // Any other effect is durable where it is, and so is no reason to refuse its cause.
        Some(async move {
            let stuck = tried.await.unwrap_or(BucketSet::ALL);
            if needed.overlaps(stuck) { Err(Refusal::Unavailable) } else { Ok(()) }
        })
    }

    async fn keep_carrying(self: Rc<Self>, bucket: Bucket) {
        let outbox = &self.outboxes[usize::from(bucket)];
        let (mut progress, mut has_failed) = (Progress::default(), false);
        loop {
            if has_failed || !outbox.stuck.get().is_empty() {
                _ = timeout(TRY_AGAIN_AFTER, outbox.has_news.notified()).await;
            } else {
                outbox.has_news.notified().await;
            }
            has_failed = self.carry(bucket, &mut progress).await.is_err();
            if has_failed {
                outbox.waiters.borrow_mut().clear();
            }
            // Starting from the front costs nothing while the outbox is empty, and is right if it has been made anew.
            if outbox.stuck.get().is_empty() {
                progress = Progress::default();
            }
        }
    }

    /// Goes back to the front if a stuck bucket may be back, but not so often that new effects never have their turn.
    fn retry_stuck(&self, outbox: &Outbox, progress: &mut Progress) {
        let status = self.caller.backend.status();
        let may_be_back = |target: &Bucket| status.is_reachable(*target) && !status.unreplicated.has(*target);
        let is_too_soon = progress
            .retry
            .is_some_and(|retry| progress.reached < retry.had_reached || retry.began.elapsed() < retry.pause);
        if is_too_soon || !outbox.stuck.get().iter().any(|target| may_be_back(&target)) {
            return;
        }
        outbox.stuck.update(|stuck| stuck.iter().filter(|target| !may_be_back(target)).collect());
        let pause = progress.retry.map_or(TRY_AGAIN_AFTER, |retry| RETRY_PAUSE_MAX.min(2 * retry.pause));
        let had_reached = std::mem::take(&mut progress.reached);
        progress.retry = Some(Retry { began: Instant::now(), pause, had_reached });
    }

    /// Returns once every effect has been tried.
    async fn carry(&self, bucket: Bucket, progress: &mut Progress) -> Result<(), Refusal> {
        let outbox = &self.outboxes[usize::from(bucket)];
        loop {
            self.retry_stuck(outbox, progress);
            let waiters_before = outbox.waiters.borrow().len();
            let entries = self.read(bucket, progress).await?;
            if entries.is_empty() {
                if let Some(retry) = &mut progress.retry {
                    retry.had_reached = Serial::default();
                }
                // Another node has carried theirs.
                outbox
                    .waiters
                    .borrow_mut()
                    .drain(..waiters_before)
                    .for_each(|(_, waiter)| _ = waiter.send(outbox.stuck.get()));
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

    /// Removes the effects that are finished, and gives the next few.
    async fn read(&self, bucket: Bucket, progress: &mut Progress) -> Result<Vec<Entry>, Refusal> {
        let (mut script, key, (time, sequence)) =
            (self.caller.script(bucket), self.caller.key(bucket, keys::OUTBOX), progress.reached);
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
        let (mut results, master) = self.caller.run_on::<Vec<redis::Value>>(bucket, script).await?;
        progress.finished.clear();
        let entries = results.pop().and_then(|entries| entries.into_sequence().ok()).unwrap_or_default();
        let backlog = results.pop().and_then(|length| redis::from_redis_value(length).ok());
        self.outboxes[usize::from(bucket)].backlog.set(backlog.unwrap_or(0));
        let entries =
            Vec::from_iter(entries.into_iter().filter_map(|entry| redis::from_redis_value(entry).ok()));
        if !entries.is_empty() {
            // An effect whose cause a failover could undo must not get out.
            self.caller.await_replicas(bucket, master).await?;
        }
        Ok(entries)
    }

    async fn deliver(&self, source: Bucket, entries: Vec<Entry>, progress: &mut Progress) {
        let (stuck, status) = (&self.outboxes[usize::from(source)].stuck, self.caller.backend.status());
        let (mut by_target, mut taken, mut copies) = (BTreeMap::<Bucket, Vec<_>>::new(), Vec::new(), 0);
        for (id, (_, value)) in entries {
            let Some(serial) = parse_serial(&id).filter(|_| copies < COPIES_PER_STEP) else { break };
            progress.reached = serial;
            let Ok(effect) = postcard::from_bytes(&value).map(Arc::<Effect>::new) else {
                tracing::error!("an entry of an outbox in Redis is damaged, and has been dropped");
                progress.finished.push(id);
                continue;
            };
            // Its cause has applied it to its own bucket.
            let targets = BucketSet::from_iter(effect.buckets().iter().filter(|target| *target != source));
            targets
                .iter()
                .for_each(|target| by_target.entry(target).or_default().push((serial, effect.clone())));
            copies += targets.count();
            taken.push((id, targets));
        }
        let replies = Vec::from_iter(by_target.into_iter().map(|(bucket, effects)| {
            let operation = Operation::Receive { source, target: Stripe::of_bucket(bucket).start, effects };
            (
                bucket,
                (!stuck.get().has(bucket) && status.is_reachable(bucket))
                    .then(|| self.caller.node.ask(operation)),
            )
        }));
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
