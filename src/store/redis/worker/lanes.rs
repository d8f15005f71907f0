//! Each bucket has one batch of operations under way at most, and what comes meanwhile goes in its next. So a device's
//! operations keep their order through any retry, and batches grow with the load.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::admission::Admission;
use super::outbox::{Outboxes, parse_serial};
use super::reporter::Reporter;
use super::sweep::Sweeper;
use crate::mailbox::cluster::Serial;
use crate::mailbox::{Effect, Operation, Step};
use crate::model::Services;
use crate::queue::RETRY_AFTER;
use crate::store::redis::backend::MasterId;
use crate::store::redis::caller::Caller;
use crate::store::redis::keys::{Bucket, all_buckets};
use crate::store::redis::node::{Client, Work, bucket_of};
use crate::store::redis::notifier::Notifier;
use crate::store::redis::records::{Committed, Decision, Transactor};
use crate::store::{Answer, Notice, Refusal, Request, Timeouts, Wake};

/// Redis does nothing else during a commit. An operation counts as about as many as the documents that it changes.
const WEIGHT_PER_BATCH: usize = 64;

/// In an overloaded node, what waits behind a batch that has taken this long is refused. So a master that hangs
/// cannot use up the permits of jobs for the others.
const STALLED_AFTER: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Lane {
    queue: RefCell<VecDeque<Work>>,
    has_work: Notify,
    is_started: Cell<bool>,
    busy_since: Cell<Option<Instant>>,
}

pub struct Lanes {
    caller: Rc<Caller>,
    transactor: Transactor,
    notifier: Rc<Notifier>,
    outboxes: Rc<Outboxes>,
    sweeper: Rc<Sweeper>,
    reporter: Reporter,
    admission: RefCell<Admission>,
    lanes: Vec<Lane>,
    is_finishing: Cell<bool>,
}

impl Lanes {
    pub fn start(
        caller: Rc<Caller>,
        transactor: Transactor,
        notifier: Rc<Notifier>,
        outboxes: Rc<Outboxes>,
        sweeper: Rc<Sweeper>,
        reporter: Reporter,
    ) -> Rc<Self> {
        let lanes = all_buckets().map(|_| Lane::default()).collect();
        let admission = Admission::new(Timeouts::of(&caller.node.settings.limits), Instant::now()).into();
        let lanes = Rc::new(Self {
            caller,
            transactor,
            notifier,
            outboxes,
            sweeper,
            reporter,
            admission,
            lanes,
            is_finishing: false.into(),
        });
        spawn_local(lanes.clone().shed_stalled());
        lanes
    }

    pub fn push(self: &Rc<Self>, work: Work) {
        if work.client.deadline().is_some_and(|deadline| deadline.is_new)
            && self.admission.borrow_mut().refuses(Instant::now())
        {
            return self.notifier.reply(work.client, Err(Refusal::Overloaded));
        }
        self.admission.borrow_mut().on_queued();
        let bucket = bucket_of(&work.operation);
        if let Operation::Request(Request::Read { stream, .. }) = work.operation {
            self.sweeper.note_reader(bucket, stream);
        }
        let lane = &self.lanes[usize::from(bucket)];
        lane.queue.borrow_mut().push_back(work);
        lane.has_work.notify_one();
        if !lane.is_started.replace(true) {
            spawn_local(self.clone().drive(bucket));
        }
    }

    /// Begins no further batch, and returns once those under way have ended.
    pub async fn finish(&self) {
        self.is_finishing.set(true);
        while self.lanes.iter().any(|lane| lane.busy_since.get().is_some()) {
            sleep(RETRY_AFTER).await;
        }
    }

    async fn drive(self: Rc<Self>, bucket: Bucket) {
        let lane = &self.lanes[usize::from(bucket)];
        loop {
            self.drop_expired(lane);
            let (operations, clients) = take_batch(&mut lane.queue.borrow_mut());
            if operations.is_empty() || self.is_finishing.get() {
                lane.busy_since.set(None);
                lane.has_work.notified().await;
                continue;
            }
            let began = Instant::now();
            lane.busy_since.set(Some(began));
            let outcome = self.transactor.run(bucket, &operations, self.outboxes.state(bucket)).await;
            self.admission.borrow_mut().on_ended(operations.len());
            if outcome.is_ok() {
                self.admission.borrow_mut().on_committed(operations.len(), began, Instant::now());
            }
            let works =
                operations.into_iter().zip(clients).map(|(operation, client)| Work { operation, client });
            match outcome {
                Ok(committed) => self.conclude(bucket, works, committed, began),
                Err(_) => works.for_each(|work| self.refuse(bucket, work, began)),
            }
        }
    }

    /// Refuses what is at the head of a lane and past its deadline.
    fn drop_expired(&self, lane: &Lane) {
        let now = self.caller.node.now().tick;
        // A channel goes on without an answer to its sign-in, and other nodes must learn where it is.
        let is_expired = |Work { operation, client }: &mut Work| {
            client.deadline().is_some_and(|deadline| deadline.has_passed(now))
                && !matches!(operation, Operation::Request(Request::SignIn { selection, .. }) if selection.services == Services::NONE)
        };
        while let Some(work) = lane.queue.borrow_mut().pop_front_if(is_expired) {
            self.admission.borrow_mut().on_ended(1);
            self.notifier.reply(work.client, Err(Refusal::Overloaded));
        }
    }

    fn conclude(
        &self,
        bucket: Bucket,
        works: impl Iterator<Item = Work>,
        committed: Committed,
        began: Instant,
    ) {
        let (added, Committed { decisions, master, last_effect, due, .. }) = (committed.effects(), committed);
        self.sweeper.expect_soon_after(bucket, due);
        if last_effect.is_some() {
            self.outboxes.carry_soon(bucket, added);
        }
        let last_effect = last_effect.and_then(|id| parse_serial(&id));
        let mut is_timed = false;
        for (Work { operation, client }, Decision { outcome, signals, effects }) in works.zip(decisions) {
            signals.into_iter().for_each(|signal| self.reporter.act_on(bucket, signal));
            match outcome {
                Ok(Step::Forward(next)) => self.caller.node.submit(next, client.admitted()),
                Ok(Step::Answer(answer))
                    if client.wants_reply() && operation.awaits_sync(&answer) && !is_sweep(&operation) =>
                {
                    is_timed = true;
                    self.answer_once_durable(
                        bucket,
                        master,
                        last_effect.map(|last| (last, effects)),
                        client,
                        answer,
                    );
                }
                Ok(Step::Answer(answer)) => self.notifier.reply(client, Ok(answer)),
                Err(refusal) => self.notifier.reply(client, Err(refusal)),
            }
        }
        if is_timed {
            self.reporter.counters.commit_time.observe(began.elapsed());
        }
    }

    /// Neither the wait for replicas nor that for effects holds up the lane.
    fn answer_once_durable(
        &self,
        bucket: Bucket,
        master: MasterId,
        effects: Option<(Serial, Vec<Effect>)>,
        client: Client,
        answer: Answer,
    ) {
        let carried = effects.and_then(|(last, effects)| self.outboxes.await_effects(bucket, last, &effects));
        if carried.is_none() && !self.caller.waits_for_replicas() {
            return self.notifier.reply(client, Ok(answer));
        }
        let (replicated, notifier) = (self.caller.await_replicas(bucket, master), self.notifier.clone());
        spawn_local(async move {
            let mut outcome = replicated.await;
            if let (Ok(()), Some(carried)) = (outcome, carried) {
                outcome = carried.await;
            }
            notifier.reply(client, outcome.map(|()| answer));
        });
    }

    /// The work may or may not have been done. It was queued by the time that its batch `began`.
    fn refuse(&self, bucket: Bucket, Work { operation, client }: Work, began: Instant) {
        // Hints for this node's own devices may have gone with the commit's result.
        self.sweeper.doubt(bucket);
        self.notifier.reply(client, Err(Refusal::Unavailable));
        let Operation::Request(request) = operation else {
            if let Operation::LateSignIn { .. } = operation {
                self.sweeper.owe(bucket, operation);
            }
            return;
        };
        match request {
            // Once its bucket is back, this node is told again of every wake-up that it owes.
            Request::ClaimWake { device, .. } => self.notifier.send(Notice::Wake(device, Wake::Settled)),
            // Nobody would ask for these again, and each can be done late or twice.
            Request::SignIn { device, selection, .. } if selection.services == Services::NONE => {
                let came_at = self.caller.node.now().time.shifted(-(began.elapsed().as_millis() as i64));
                self.sweeper.owe(bucket, Operation::LateSignIn { device, came_at });
            }
            Request::Ack { .. }
            | Request::Leave { .. }
            | Request::Remove { .. }
            | Request::Release { .. } => self.sweeper.owe(bucket, Operation::Request(request)),
            _ => {}
        }
    }

    async fn shed_stalled(self: Rc<Self>) {
        loop {
            sleep(STALLED_AFTER).await;
            // With one master there are no others to make room for, and a slow moment would only lose work.
            if self.caller.node.blocked_intakes.load(Ordering::Relaxed) == 0
                || self.caller.backend.status().first_of_each_master().len() <= 1
            {
                continue;
            }
            for (bucket, lane) in all_buckets().zip(&self.lanes) {
                if lane.busy_since.get().is_some_and(|since| since.elapsed() >= STALLED_AFTER) {
                    let now = Instant::now();
                    self.admission.borrow_mut().on_ended(lane.queue.borrow().len());
                    lane.queue.take().into_iter().for_each(|work| self.refuse(bucket, work, now));
                }
            }
        }
    }
}

/// Its answer only paces the next step, which other masters' buckets wait for too. So it waits for no replica.
fn is_sweep(operation: &Operation) -> bool {
    matches!(operation, Operation::Review { .. } | Operation::Sweep(_) | Operation::NextFanOut { .. })
}

fn take_batch(queue: &mut VecDeque<Work>) -> (Vec<Operation>, Vec<Client>) {
    let (mut batch, mut weight) = ((Vec::new(), Vec::new()), 0);
    while weight < WEIGHT_PER_BATCH
        && let Some(Work { operation, client }) = queue.pop_front()
    {
        weight += match &operation {
            Operation::NextFanOut { .. } | Operation::Import { .. } => WEIGHT_PER_BATCH,
            Operation::Request(Request::Restore { profile, .. }) => 1 + profile.page.mail.len(),
            Operation::Request(Request::Ack { ids, .. }) => ids.len().div_ceil(8).max(1),
            // Each of these may search a mailbox.
            Operation::Review { .. }
            | Operation::Request(
                Request::Unsubscribe { .. }
                | Request::Forget { .. }
                | Request::Unregister { .. }
                | Request::DropService { .. }
                | Request::Unfollow { .. }
                | Request::UnregisterApp { .. },
            ) => WEIGHT_PER_BATCH / 8,
            // These are mostly for one stream, where larger batches mean fewer conflicts between nodes.
            Operation::Receive { effects, .. } => effects.len().div_ceil(8),
            _ => 1,
        };
        batch.0.push(operation);
        batch.1.push(client);
    }
    if queue.is_empty() {
        queue.shrink_to(WEIGHT_PER_BATCH / 16);
    }
    batch
}
