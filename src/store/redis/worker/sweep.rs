//! What each bucket needs done apart from requests: what is due, what a dead node has left, and catching up after trouble.
//!
//! Every node looks at every bucket about once a lease, and any number may do the same work at once.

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
use crate::store::redis::caller::{Caller, GARBLED};
use crate::store::redis::keys::{self, Bucket, all_buckets};
use crate::store::redis::node::Client;
use crate::store::redis::notifier::Notifier;
use crate::store::redis::records::{Kind, waking_entry};
use crate::store::{BucketProgress, BucketSet, HintProgress, Notice, Refusal};

const NAMES_PER_READ: usize = 32;

/// The steps of sweeps and fan-outs that a thread has under way at once, so that requests never wait behind many.
const STEPS_MAX: usize = 8;

const TRY_AGAIN_AFTER: Duration = Duration::from_millis(200);
const SWEEP_PAUSE: Duration = Duration::from_millis(20);

/// For each bucket.
const OWED_MAX: usize = 1024;

#[derive(Default)]
struct State {
    /// When to sweep next.
    due: Cell<Timestamp>,
    /// A call has failed or a hint is missing, so this node may not know all that it should.
    is_in_doubt: Cell<bool>,
    is_catching_up: Cell<bool>,
    /// Operations that have failed, to be tried again once the bucket is back.
    owed: RefCell<Vec<Operation>>,
    /// The number of the last hint from this bucket.
    heard: Cell<u64>,
    /// The hints up to this one were for the last process. It is 0 once a later one has come.
    inherited: Cell<u64>,
    /// Whether it has taken up the rounds of wake-ups that the last process had.
    has_recalled: Cell<bool>,
    /// How many it had sent at an earlier sweep, and when that was. All of those should have come by the next.
    promised: Cell<(u64, Timestamp)>,
    /// The streams that this node has read since the last sweep.
    streams_read: RefCell<BTreeSet<Stream>>,
    has_news: Notify,
}

pub struct Sweeper {
    caller: Rc<Caller>,
    notifier: Rc<Notifier>,
    outboxes: Rc<Outboxes>,
    buckets: BucketSet,
    states: Vec<State>,
    steps: Semaphore,
    /// The documents that are being worked on step by step, each with whether it needs another.
    in_progress: RefCell<BTreeMap<(Bucket, Key), bool>>,
}

impl Sweeper {
    pub fn new(
        caller: Rc<Caller>,
        notifier: Rc<Notifier>,
        outboxes: Rc<Outboxes>,
        buckets: BucketSet,
    ) -> Rc<Self> {
        let (states, steps) = (all_buckets().map(|_| State::default()).collect(), Semaphore::new(STEPS_MAX));
        Rc::new(Self { caller, notifier, outboxes, buckets, states, steps, in_progress: RefCell::default() })
    }

    pub fn start(self: &Rc<Self>) {
        self.buckets.iter().for_each(|bucket| _ = spawn_local(self.clone().keep_sweeping(bucket)));
    }

    fn state(&self, bucket: Bucket) -> &State {
        &self.states[usize::from(bucket)]
    }

    pub fn doubt(&self, bucket: Bucket) {
        self.state(bucket).is_in_doubt.set(true);
        // Its numbers may have gone back.
        self.state(bucket).inherited.set(0);
        self.state(bucket).has_news.notify_one();
    }

    pub fn doubt_all(&self) {
        self.buckets.iter().for_each(|bucket| self.doubt(bucket));
    }

    /// What falls due within a second is swept together.
    pub fn expect_soon_after(&self, bucket: Bucket, due: Timestamp) {
        self.expect(bucket, Timestamp(due.0.checked_next_multiple_of(1000).unwrap_or(due.0)));
    }

    /// Has the bucket swept by this time.
    fn expect(&self, bucket: Bucket, due: Timestamp) {
        if due < self.state(bucket).due.get() {
            self.state(bucket).due.set(due);
            self.state(bucket).has_news.notify_one();
        }
    }

    pub fn sweep_all_soon(&self) {
        self.buckets.iter().for_each(|bucket| self.expect(bucket, Timestamp(0)));
    }

    pub fn owe(&self, bucket: Bucket, operation: Operation) {
        let mut owed = self.state(bucket).owed.borrow_mut();
        if owed.len() < OWED_MAX {
            owed.push(operation);
        }
    }

    /// Says whether it is news.
    pub fn note_hint(&self, bucket: Bucket, number: u64) -> bool {
        let state = self.state(bucket);
        if number <= state.inherited.get() {
            return false;
        }
        state.inherited.set(0);
        if state.heard.replace(number) != number - 1 {
            self.doubt(bucket);
        }
        true
    }

    pub fn progress(&self) -> impl Iterator<Item = BucketProgress> {
        self.buckets.iter().map(|bucket| {
            let State { heard, is_in_doubt, is_catching_up, .. } = self.state(bucket);
            BucketProgress {
                bucket,
                heard: heard.get(),
                is_in_doubt: is_in_doubt.get() || is_catching_up.get(),
            }
        })
    }

    pub fn inherit(&self, progress: &HintProgress) {
        for &BucketProgress { bucket, heard, is_in_doubt } in &progress.0 {
            if is_in_doubt {
                self.doubt(bucket);
            }
            self.state(bucket).heard.set(heard);
            self.state(bucket).inherited.set(heard);
        }
    }

    pub fn note_reader(&self, bucket: Bucket, stream: Stream) {
        self.state(bucket).streams_read.borrow_mut().insert(stream);
    }

    pub fn submit_after(&self, delay: Duration, operation: Operation) {
        let node = self.caller.node.clone();
        spawn_local(async move {
            sleep(delay).await;
            node.submit(operation, Client::Nobody);
        });
    }

    /// Takes a step for a document, and another whenever one has asked for that. If one fails, the document falls due.
    pub fn work_on(self: &Rc<Self>, bucket: Bucket, name: Key) {
        if self.in_progress.borrow_mut().insert((bucket, name), true).is_some() {
            return;
        }
        let sweeper = self.clone();
        spawn_local(async move {
            let Self { caller, steps, in_progress, .. } = &*sweeper;
            while in_progress.borrow().get(&(bucket, name)) == Some(&true) {
                let _turn = steps.acquire().await;
                in_progress.borrow_mut().insert((bucket, name), false);
                if let Some(operation) = step_for(bucket, &name).filter(|_| !caller.node.is_stopping()) {
                    _ = caller.node.ask(operation).await;
                }
            }
            in_progress.borrow_mut().remove(&(bucket, name));
        });
    }

    async fn keep_sweeping(self: Rc<Self>, bucket: Bucket) {
        let (node, state) = (&self.caller.node, self.state(bucket));
        while !node.is_stopping() {
            let is_done = self.caller.backend.status().is_reachable(bucket)
                && self.do_what_is_due(bucket).await.is_ok();
            if !is_done || state.is_in_doubt.get() {
                sleep(TRY_AGAIN_AFTER).await;
            } else {
                _ = timeout(
                    state.due.get().since(node.now().time).max(SWEEP_PAUSE),
                    state.has_news.notified(),
                )
                .await;
            }
        }
    }

    async fn do_what_is_due(self: &Rc<Self>, bucket: Bucket) -> Result<(), Refusal> {
        let state = self.state(bucket);
        if state.is_in_doubt.take() {
            state.is_catching_up.set(true);
            let outcome = self.catch_up(bucket).await;
            state.is_catching_up.set(false);
            outcome.inspect_err(|_| state.is_in_doubt.set(true))?;
        } else if state.due.get() <= self.caller.node.now().time {
            let recalls = self.caller.node.predecessor.is_some() && !state.has_recalled.get();
            self.sweep(bucket, recalls).await.inspect_err(|_| state.due.set(Timestamp(0)))?;
            state.has_recalled.set(true);
        }
        Ok(())
    }

    async fn catch_up(self: &Rc<Self>, bucket: Bucket) -> Result<(), Refusal> {
        self.sweep(bucket, true).await?;
        // One that fails is owed again.
        self.ask_all(self.state(bucket).owed.take()).await;
        self.notifier.recheck(bucket);
        Ok(())
    }

    /// It `recalls` this node's own rounds of wake-ups too, if word of one may have been lost.
    async fn sweep(self: &Rc<Self>, bucket: Bucket, recalls: bool) -> Result<(), Refusal> {
        let (caller, state) = (&self.caller, self.state(bucket));
        let (now, nodes) = (caller.node.now().time, caller.node.view.load().nodes.clone());
        state.due.set(now + caller.node.settings.redis.lease.mul_f64(0.5 + fastrand::f64()));
        let heard = state.heard.get();

        let (mut script, index) = (caller.script(bucket), caller.key(bucket, keys::DUE));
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
        script.add("ZCARD", caller.key(bucket, keys::WAKING));
        script.add("XLEN", caller.key(bucket, keys::OUTBOX));
        script.add("HGETALL", caller.key(bucket, keys::HINTS));
        script.add("HGET", caller.key(bucket, keys::PROMISED)).arg(keys::PROMISED_FIELD);
        type Found = (Vec<Vec<u8>>, Vec<(Vec<u8>, f64)>, u64, u64, Vec<([u8; 8], u64)>, Option<i64>);
        let (due, soonest, waking, effects, hints, promised): Found = caller.run(bucket, script).await?;
        caller.node.promised.set(bucket, promised.unwrap_or(0));

        // A reader looks again in case a hint was lost, or a dead node's items are free.
        state.streams_read.take().into_iter().for_each(|stream| self.notifier.send(Notice::Appended(stream)));
        if effects > 0 {
            self.outboxes.carry_soon(bucket, 0);
        }
        let hints = BTreeMap::from_iter(
            hints.into_iter().map(|(node, sent)| (NodeId(u64::from_be_bytes(node)), sent)),
        );
        self.check_hints(bucket, hints.get(&nodes.own).copied().unwrap_or(0), heard, now);
        self.forget_hints(bucket, hints.into_keys().filter(|node| nodes.is_dead(*node)).collect()).await?;
        if waking > 0 {
            self.adopt_rounds(bucket, &nodes, recalls).await?;
        }
        self.ask_all(due.iter().filter_map(|name| step_for(bucket, &Key::parse(name)?)).collect()).await;
        if due.len() == NAMES_PER_READ {
            self.expect(bucket, now + SWEEP_PAUSE);
        } else if let Some((_, soonest)) = soonest.first().filter(|_| is_first_to_sweep(&nodes, bucket)) {
            self.expect_soon_after(bucket, Timestamp(*soonest as u64));
        }
        Ok(())
    }

    /// The bucket has `sent` this node so many hints, and it had `heard` so many before it asked.
    fn check_hints(&self, bucket: Bucket, sent: u64, heard: u64, now: Timestamp) {
        let state = self.state(bucket);
        let (promised, promised_at) = state.promised.get();
        let is_overdue = now.since(promised_at) >= *self.caller.node.settings.redis.lease / 2;
        if sent < heard || is_overdue && heard < promised {
            state.heard.set(sent);
            self.doubt(bucket);
        }
        if is_overdue || sent < promised {
            state.promised.set((sent, now));
        }
    }

    async fn forget_hints(&self, bucket: Bucket, dead: Vec<NodeId>) -> Result<(), Refusal> {
        if dead.is_empty() {
            return Ok(());
        }
        let mut script = self.caller.script(bucket);
        for node in dead {
            script.add("HDEL", self.caller.key(bucket, keys::HINTS)).bytes(node.0.to_be_bytes());
        }
        self.caller.run(bucket, script).await
    }

    /// Takes over the wake-ups of nodes that have died.
    async fn adopt_rounds(&self, bucket: Bucket, nodes: &Membership, recalls: bool) -> Result<(), Refusal> {
        let mut from = b"-".to_vec();
        loop {
            let mut script = self.caller.script(bucket);
            let command = script.add("ZRANGE", self.caller.key(bucket, keys::WAKING)).bytes(from).arg("+");
            command.arg("BYLEX").arg("LIMIT").arg(0).arg(NAMES_PER_READ);
            let (entries,): (Vec<Vec<u8>>,) = self.caller.run(bucket, script).await?;
            let rounds = entries.iter().map(|entry| {
                Some((NodeId(u64::from_be_bytes(*entry.first_chunk()?)), DeviceId(*entry.last_chunk()?)))
            });
            let rounds = rounds.collect::<Option<Vec<_>>>().ok_or(GARBLED)?;
            let is_wanted = |node: NodeId| nodes.is_dead(node) || recalls && node == nodes.own;
            let wanted = rounds.iter().filter(|(node, _)| is_wanted(*node));
            self.ask_all(wanted.map(|&(_, device)| Operation::Review { device, announces: true }).collect())
                .await;
            let Some(&(node, device)) = rounds.get(NAMES_PER_READ - 1) else { return Ok(()) };
            // The rest of a living node's are passed over.
            from = [
                &b"("[..],
                &waking_entry(node, if is_wanted(node) { device } else { DeviceId([u8::MAX; 16]) }),
            ]
            .concat();
        }
    }

    /// One that fails for want of Redis puts its bucket in doubt.
    async fn ask_all(&self, operations: Vec<Operation>) {
        if !operations.is_empty() {
            let _turn = self.steps.acquire().await;
            join_all(operations.into_iter().map(|operation| self.caller.node.ask(operation))).await;
        }
    }
}

/// What a document that is due needs.
fn step_for(bucket: Bucket, name: &Key) -> Option<Operation> {
    match Kind::of(name) {
        Kind::Device(device) => Some(Operation::Review { device, announces: false }),
        Kind::Stream(stream) => Some(Operation::Sweep(stream)),
        Kind::FanOuts(address) => {
            Some(Operation::NextFanOut { address, owner: Stripe::of_bucket(bucket).start })
        }
        Kind::Name(_) | Kind::Other => None,
    }
}

/// One node wakes for whatever falls due in a bucket, so that they do not all conflict over it.
fn is_first_to_sweep(nodes: &Membership, bucket: Bucket) -> bool {
    nodes
        .living
        .keys()
        .nth(usize::from(bucket) % nodes.living.len().max(1))
        .is_none_or(|node| *node == nodes.own)
}
