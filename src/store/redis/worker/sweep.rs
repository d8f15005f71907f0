//! Each bucket's background work: documents that are due, wake-ups that a dead node has left, and the resync after a
//! failure or a lost hint.
//!
//! Every node sweeps every bucket about once a lease, and any number of nodes may safely do the same work at once.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{Notify, Semaphore};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::outbox::Outboxes;
use crate::mailbox::cluster::{Membership, NodeId};
use crate::mailbox::{Key, Operation};
use crate::model::{DeviceId, Stream, Stripe, Timestamp};
use crate::store::redis::keys::{self, Bucket, all_buckets};
use crate::store::redis::node::Requester;
use crate::store::redis::notifier::Notifier;
use crate::store::redis::records::{DocumentKind, waking_entry};
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};
use crate::store::{BucketProgress, BucketSet, HintProgress, Notice, Refusal};

const NAMES_PER_READ: usize = 32;

/// The most steps of sweeps and fan-outs that a thread has under way at once, so that requests never wait behind
/// many.
const STEPS_MAX: usize = 8;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const SWEEP_PAUSE: Duration = Duration::from_millis(20);

/// The most failed operations that are kept for a retry, for each bucket.
const RETRIES_MAX: usize = 1024;

#[derive(Default)]
struct BucketState {
    /// When to sweep next.
    due: Cell<Timestamp>,
    /// Whether a call has failed or a hint is missing, so that this node may have missed a change.
    needs_resync: Cell<bool>,
    is_resyncing: Cell<bool>,
    /// Operations that have failed, to be tried again once the bucket is back.
    to_retry: RefCell<Vec<Operation>>,
    /// The number of the last hint from this bucket.
    last_hint: Cell<u64>,
    /// Hints up to this number were handled by the predecessor. It is 0 once a later one has come.
    inherited_hint: Cell<u64>,
    /// Whether this process has resumed its predecessor's rounds of wake-ups.
    has_resumed_wake_ups: Cell<bool>,
    /// How many hints the bucket had sent this node at an earlier sweep, and when that was. They should all arrive
    /// within half a lease.
    expected_hints: Cell<(u64, Timestamp)>,
    /// The streams that this node has read since the last sweep.
    streams_read: RefCell<BTreeSet<Stream>>,
    changed: Notify,
}

pub struct Sweeper {
    client: Rc<RetryingClient>,
    notifier: Rc<Notifier>,
    outboxes: Rc<Outboxes>,
    buckets: BucketSet,
    states: Vec<BucketState>,
    steps: Semaphore,
    /// The documents that are being worked on step by step, each with whether it needs another step.
    in_progress: RefCell<BTreeMap<(Bucket, Key), bool>>,
}

impl Sweeper {
    pub fn new(
        client: Rc<RetryingClient>,
        notifier: Rc<Notifier>,
        outboxes: Rc<Outboxes>,
        buckets: BucketSet,
    ) -> Rc<Self> {
        let states = all_buckets().map(|_| BucketState::default()).collect();
        let steps = Semaphore::new(STEPS_MAX);
        Rc::new(Self { client, notifier, outboxes, buckets, states, steps, in_progress: RefCell::default() })
    }

    pub fn start(self: &Rc<Self>) {
        for bucket in self.buckets.iter() {
            spawn_local(self.clone().run_sweeps(bucket));
        }
    }

    fn state(&self, bucket: Bucket) -> &BucketState {
        &self.states[usize::from(bucket)]
    }

    /// Has the bucket swept, its failed operations retried, and its devices' mailboxes read again.
    pub fn request_resync(&self, bucket: Bucket) {
        self.state(bucket).needs_resync.set(true);
        // The bucket's hint numbers may have gone back, as after a failover.
        self.state(bucket).inherited_hint.set(0);
        self.state(bucket).changed.notify_one();
    }

    pub fn request_resync_of_all(&self) {
        for bucket in self.buckets.iter() {
            self.request_resync(bucket);
        }
    }

    /// Rounds `due` up to a whole second, so that what falls due within one second is swept together.
    pub fn schedule_rounded_up(&self, bucket: Bucket, due: Timestamp) {
        self.schedule(bucket, Timestamp(due.0.checked_next_multiple_of(1000).unwrap_or(due.0)));
    }

    /// Schedules a sweep of the bucket no later than `due`.
    fn schedule(&self, bucket: Bucket, due: Timestamp) {
        if due < self.state(bucket).due.get() {
            self.state(bucket).due.set(due);
            self.state(bucket).changed.notify_one();
        }
    }

    pub fn sweep_all_soon(&self) {
        for bucket in self.buckets.iter() {
            self.schedule(bucket, Timestamp(0));
        }
    }

    pub fn retry_later(&self, bucket: Bucket, operation: Operation) {
        let mut to_retry = self.state(bucket).to_retry.borrow_mut();
        if to_retry.len() < RETRIES_MAX {
            to_retry.push(operation);
        }
    }

    /// Records a hint's number, and requests a resync after a gap. Returns false if the predecessor has handled the
    /// hint.
    pub fn note_hint(&self, bucket: Bucket, number: u64) -> bool {
        let state = self.state(bucket);
        if number <= state.inherited_hint.get() {
            return false;
        }
        state.inherited_hint.set(0);
        if state.last_hint.replace(number) != number - 1 {
            self.request_resync(bucket);
        }
        true
    }

    pub fn progress(&self) -> impl Iterator<Item = BucketProgress> {
        self.buckets.iter().map(|bucket| {
            let BucketState { last_hint, needs_resync, is_resyncing, .. } = self.state(bucket);
            BucketProgress {
                bucket,
                last_hint: last_hint.get(),
                needs_resync: needs_resync.get() || is_resyncing.get(),
            }
        })
    }

    pub fn inherit(&self, progress: &HintProgress) {
        for &BucketProgress { bucket, last_hint, needs_resync } in &progress.0 {
            if needs_resync {
                self.request_resync(bucket);
            }
            self.state(bucket).last_hint.set(last_hint);
            self.state(bucket).inherited_hint.set(last_hint);
        }
    }

    pub fn note_reader(&self, bucket: Bucket, stream: Stream) {
        self.state(bucket).streams_read.borrow_mut().insert(stream);
    }

    pub fn submit_after(&self, delay: Duration, operation: Operation) {
        let node = self.client.node.clone();
        spawn_local(async move {
            sleep(delay).await;
            node.submit(operation, Requester::Nobody);
        });
    }

    /// Runs a step for a document, and another for as long as this is called again meanwhile. If a step fails, a
    /// sweep finds the document due.
    pub fn work_on(self: &Rc<Self>, bucket: Bucket, name: Key) {
        if self.in_progress.borrow_mut().insert((bucket, name), true).is_some() {
            return;
        }
        let sweeper = self.clone();
        spawn_local(async move {
            let Self { client, steps, in_progress, .. } = &*sweeper;
            while in_progress.borrow().get(&(bucket, name)) == Some(&true) {
                let _permit = steps.acquire().await;
                in_progress.borrow_mut().insert((bucket, name), false);
                if !client.node.is_stopping()
                    && let Some(operation) = step_for(bucket, &name)
                {
                    _ = client.node.execute(operation).await;
                }
            }
            in_progress.borrow_mut().remove(&(bucket, name));
        });
    }

    async fn run_sweeps(self: Rc<Self>, bucket: Bucket) {
        let node = &self.client.node;
        let state = self.state(bucket);
        while !node.is_stopping() {
            let is_done =
                self.client.backend.status().is_reachable(bucket) && self.sweep_if_due(bucket).await.is_ok();
            if !is_done || state.needs_resync.get() {
                sleep(RETRY_INTERVAL).await;
            } else {
                _ = timeout(
                    state.due.get().since(node.now().time).max(SWEEP_PAUSE),
                    state.changed.notified(),
                )
                .await;
            }
        }
    }

    async fn sweep_if_due(self: &Rc<Self>, bucket: Bucket) -> Result<(), Refusal> {
        let state = self.state(bucket);
        if state.needs_resync.take() {
            state.is_resyncing.set(true);
            let outcome = self.resync(bucket).await;
            state.is_resyncing.set(false);
            if outcome.is_err() {
                state.needs_resync.set(true);
            }
            outcome?;
        } else if state.due.get() <= self.client.node.now().time {
            let resumes_own = self.client.node.predecessor.is_some() && !state.has_resumed_wake_ups.get();
            if let Err(refusal) = self.sweep(bucket, resumes_own).await {
                state.due.set(Timestamp(0));
                return Err(refusal);
            }
            state.has_resumed_wake_ups.set(true);
        }
        Ok(())
    }

    async fn resync(self: &Rc<Self>, bucket: Bucket) -> Result<(), Refusal> {
        self.sweep(bucket, true).await?;
        // An operation that fails again is queued for another retry.
        self.execute_all(self.state(bucket).to_retry.take()).await;
        self.notifier.recheck(bucket);
        Ok(())
    }

    /// Sweeps a bucket. With `resumes_own` it also reports this node's own rounds of wake-ups again, in case a
    /// notice of one was lost.
    async fn sweep(self: &Rc<Self>, bucket: Bucket, resumes_own: bool) -> Result<(), Refusal> {
        let client = &self.client;
        let state = self.state(bucket);
        let now = client.node.now().time;
        let nodes = client.node.view.load().nodes.clone();
        state.due.set(now + client.node.settings.redis.lease.mul_f64(0.5 + fastrand::f64()));
        let last_hint = state.last_hint.get();

        let mut script = client.script(bucket);
        let index = client.key(bucket, keys::DUE);
        script
            .add("ZRANGE", index.clone())
            .arg("-inf")
            .arg(now.0)
            .arg("BYSCORE")
            .arg("LIMIT")
            .arg(0)
            .arg(NAMES_PER_READ);
        let later = script.add("ZRANGE", index).arg(now.0 + 1).arg("+inf");
        later.arg("BYSCORE").arg("LIMIT").arg(0).arg(1).arg("WITHSCORES");
        script.add("ZCARD", client.key(bucket, keys::WAKING));
        script.add("XLEN", client.key(bucket, keys::OUTBOX));
        script.add("HGETALL", client.key(bucket, keys::HINTS));
        script.add("HGET", client.key(bucket, keys::PROMISED)).arg(keys::PROMISED_FIELD);
        type SweepReply = (Vec<Vec<u8>>, Vec<(Vec<u8>, f64)>, u64, u64, Vec<([u8; 8], u64)>, Option<i64>);
        let (due, soonest, waking, effects, hints, reserved): SweepReply = client.run(bucket, script).await?;
        client.node.reserved.set(bucket, reserved.unwrap_or(0));

        // Each stream's reader looks again, in case a hint was lost or a dead node's items are free.
        for stream in state.streams_read.take() {
            self.notifier.send(Notice::Appended(stream));
        }
        if effects > 0 {
            self.outboxes.forward_soon(bucket, 0);
        }
        let hints = BTreeMap::from_iter(
            hints.into_iter().map(|(node, sent)| (NodeId(u64::from_be_bytes(node)), sent)),
        );
        self.check_hints(bucket, hints.get(&nodes.own).copied().unwrap_or(0), last_hint, now);
        self.forget_hints(bucket, hints.into_keys().filter(|node| nodes.is_dead(*node)).collect()).await?;
        if waking > 0 {
            self.adopt_wake_ups(bucket, &nodes, resumes_own).await?;
        }
        self.execute_all(due.iter().filter_map(|name| step_for(bucket, &Key::parse(name)?)).collect()).await;
        if due.len() == NAMES_PER_READ {
            self.schedule(bucket, now + SWEEP_PAUSE);
        } else if let Some((_, soonest)) = soonest.first()
            && is_primary_sweeper(&nodes, bucket)
        {
            self.schedule_rounded_up(bucket, Timestamp(*soonest as u64));
        }
        Ok(())
    }

    /// Requests a resync if hints have been lost. `sent` is the bucket's count of hints for this node, and
    /// `last_hint` the last number that had arrived before that count was read.
    fn check_hints(&self, bucket: Bucket, sent: u64, last_hint: u64, now: Timestamp) {
        let state = self.state(bucket);
        let (expected, expected_since) = state.expected_hints.get();
        let is_overdue = now.since(expected_since) >= *self.client.node.settings.redis.lease / 2;
        if sent < last_hint || is_overdue && last_hint < expected {
            state.last_hint.set(sent);
            self.request_resync(bucket);
        }
        if is_overdue || sent < expected {
            state.expected_hints.set((sent, now));
        }
    }

    async fn forget_hints(&self, bucket: Bucket, dead: Vec<NodeId>) -> Result<(), Refusal> {
        if dead.is_empty() {
            return Ok(());
        }
        let mut script = self.client.script(bucket);
        for node in dead {
            script.add("HDEL", self.client.key(bucket, keys::HINTS)).bytes(node.0.to_be_bytes());
        }
        self.client.run(bucket, script).await
    }

    /// Takes over the wake-ups of nodes that have died.
    async fn adopt_wake_ups(
        &self,
        bucket: Bucket,
        nodes: &Membership,
        resumes_own: bool,
    ) -> Result<(), Refusal> {
        let mut from = b"-".to_vec();
        loop {
            let mut script = self.client.script(bucket);
            let command = script.add("ZRANGE", self.client.key(bucket, keys::WAKING)).bytes(from).arg("+");
            command.arg("BYLEX").arg("LIMIT").arg(0).arg(NAMES_PER_READ);
            let (entries,): (Vec<Vec<u8>>,) = self.client.run(bucket, script).await?;
            let rounds = entries.iter().map(|entry| {
                Some((NodeId(u64::from_be_bytes(*entry.first_chunk()?)), DeviceId(*entry.last_chunk()?)))
            });
            let rounds = rounds.collect::<Option<Vec<_>>>().ok_or(BAD_REPLY)?;
            let is_wanted = |node: NodeId| nodes.is_dead(node) || resumes_own && node == nodes.own;
            let wanted = rounds.iter().filter(|(node, _)| is_wanted(*node));
            self.execute_all(
                wanted.map(|&(_, device)| Operation::Review { device, resumes_wake: true }).collect(),
            )
            .await;
            let Some(&(node, device)) = rounds.get(NAMES_PER_READ - 1) else { return Ok(()) };
            // Skip the rest of a living node's rounds.
            let last = if is_wanted(node) { device } else { DeviceId([u8::MAX; 16]) };
            from = [&b"("[..], &waking_entry(node, last)].concat();
        }
    }

    /// Runs the operations as one step. The batcher requests a resync if one fails for want of Redis.
    async fn execute_all(&self, operations: Vec<Operation>) {
        if !operations.is_empty() {
            let _permit = self.steps.acquire().await;
            join_all(operations.into_iter().map(|operation| self.client.node.execute(operation))).await;
        }
    }
}

/// Returns the operation for a document that is due.
fn step_for(bucket: Bucket, name: &Key) -> Option<Operation> {
    match DocumentKind::of(name) {
        DocumentKind::Device(device) => Some(Operation::Review { device, resumes_wake: false }),
        DocumentKind::Stream(stream) => Some(Operation::Sweep(stream)),
        DocumentKind::FanOuts(address) => {
            Some(Operation::NextFanOut { address, owner: Stripe::of_bucket(bucket).start })
        }
        DocumentKind::Name(_) | DocumentKind::Other => None,
    }
}

/// Whether this node is the one that sweeps the bucket as soon as something is due. Only one does, so that they
/// do not all conflict.
fn is_primary_sweeper(nodes: &Membership, bucket: Bucket) -> bool {
    nodes
        .living
        .keys()
        .nth(usize::from(bucket) % nodes.living.len().max(1))
        .is_none_or(|node| *node == nodes.own)
}
