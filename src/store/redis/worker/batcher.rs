//! Queues each bucket's operations and runs them in batches. A bucket has one batch under way at most, and what
//! comes meanwhile goes in its next. So a device's operations keep their order through any retry, and batches grow
//! with the load.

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
use crate::store::redis::keys::{Bucket, all_buckets};
use crate::store::redis::node::{Requester, Work, bucket_of};
use crate::store::redis::notifier::Notifier;
use crate::store::redis::records::{Committed, Decision, Transactor};
use crate::store::redis::retrying_client::RetryingClient;
use crate::store::{Answer, Notice, Refusal, Request, Timeouts, Wake};

/// Bounds a commit, during which Redis does nothing else. An operation's weight is about the number of documents
/// that it changes.
const WEIGHT_PER_BATCH: usize = 64;

/// In an overloaded node, work that is queued behind a batch that has taken this long is refused. So a master
/// that hangs cannot use up the permits that other masters' jobs need.
const STALLED_AFTER: Duration = Duration::from_millis(500);

#[derive(Default)]
struct BucketQueue {
    pending: RefCell<VecDeque<Work>>,
    has_work: Notify,
    is_started: Cell<bool>,
    busy_since: Cell<Option<Instant>>,
}

pub struct Batcher {
    client: Rc<RetryingClient>,
    transactor: Transactor,
    notifier: Rc<Notifier>,
    outboxes: Rc<Outboxes>,
    sweeper: Rc<Sweeper>,
    reporter: Reporter,
    admission: RefCell<Admission>,
    queues: Vec<BucketQueue>,
    is_finishing: Cell<bool>,
}

impl Batcher {
    pub fn start(
        client: Rc<RetryingClient>,
        transactor: Transactor,
        notifier: Rc<Notifier>,
        outboxes: Rc<Outboxes>,
        sweeper: Rc<Sweeper>,
        reporter: Reporter,
    ) -> Rc<Self> {
        let queues = all_buckets().map(|_| BucketQueue::default()).collect();
        let admission = Admission::new(Timeouts::of(&client.node.settings.limits), Instant::now()).into();
        let batcher = Rc::new(Self {
            client,
            transactor,
            notifier,
            outboxes,
            sweeper,
            reporter,
            admission,
            queues,
            is_finishing: false.into(),
        });
        spawn_local(batcher.clone().shed_stalled());
        batcher
    }

    pub fn push(self: &Rc<Self>, work: Work) {
        if work.requester.deadline().is_some_and(|deadline| deadline.is_new)
            && self.admission.borrow_mut().refuses(Instant::now())
        {
            return self.notifier.reply(work.requester, Err(Refusal::Overloaded));
        }
        self.admission.borrow_mut().on_queued();
        let bucket = bucket_of(&work.operation);
        if let Operation::Request(Request::Read { stream, .. }) = work.operation {
            self.sweeper.note_reader(bucket, stream);
        }
        let queue = &self.queues[usize::from(bucket)];
        queue.pending.borrow_mut().push_back(work);
        queue.has_work.notify_one();
        if !queue.is_started.replace(true) {
            spawn_local(self.clone().drive(bucket));
        }
    }

    /// Begins no further batch, and returns once those under way have ended.
    pub async fn finish(&self) {
        self.is_finishing.set(true);
        while self.queues.iter().any(|queue| queue.busy_since.get().is_some()) {
            sleep(RETRY_AFTER).await;
        }
    }

    async fn drive(self: Rc<Self>, bucket: Bucket) {
        let queue = &self.queues[usize::from(bucket)];
        loop {
            self.drop_expired(queue);
            let (operations, requesters) = take_batch(&mut queue.pending.borrow_mut());
            if operations.is_empty() || self.is_finishing.get() {
                queue.busy_since.set(None);
                queue.has_work.notified().await;
                continue;
            }
            let began = Instant::now();
            queue.busy_since.set(Some(began));
            let outcome = self.transactor.run(bucket, &operations, self.outboxes.state(bucket)).await;
            self.admission.borrow_mut().on_ended(operations.len());
            if outcome.is_ok() {
                self.admission.borrow_mut().on_committed(operations.len(), began, Instant::now());
            }
            let batch = operations
                .into_iter()
                .zip(requesters)
                .map(|(operation, requester)| Work { operation, requester });
            match outcome {
                Ok(committed) => self.finish_batch(bucket, batch, committed, began),
                Err(_) => {
                    for work in batch {
                        self.refuse(bucket, work, began);
                    }
                }
            }
        }
    }

    /// Refuses the work at the front of a queue that is past its deadline.
    fn drop_expired(&self, queue: &BucketQueue) {
        let now = self.client.node.now().tick;
        let is_expired = |Work { operation, requester }: &mut Work| {
            // A channel's sign-in never expires: the channel goes on without the answer, and other nodes must learn
            // where it is.
            let is_channel_sign_in = matches!(operation, Operation::Request(Request::SignIn { selection, .. }) if selection.services == Services::NONE);
            requester.deadline().is_some_and(|deadline| deadline.has_passed(now)) && !is_channel_sign_in
        };
        while let Some(work) = queue.pending.borrow_mut().pop_front_if(is_expired) {
            self.admission.borrow_mut().on_ended(1);
            self.notifier.reply(work.requester, Err(Refusal::Overloaded));
        }
    }

    fn finish_batch(
        &self,
        bucket: Bucket,
        batch: impl Iterator<Item = Work>,
        committed: Committed,
        began: Instant,
    ) {
        let added = committed.effects();
        let Committed { decisions, master, last_effect, due, .. } = committed;
        self.sweeper.schedule_rounded_up(bucket, due);
        if last_effect.is_some() {
            self.outboxes.forward_soon(bucket, added);
        }
        let last_effect = last_effect.and_then(|id| parse_serial(&id));
        let mut is_timed = false;
        for (Work { operation, requester }, Decision { outcome, signals, effects }) in batch.zip(decisions) {
            for signal in signals {
                self.reporter.handle_signal(bucket, signal);
            }
            match outcome {
                Ok(Step::Forward(next)) => self.client.node.submit(next, requester.admitted()),
                Ok(Step::Answer(answer))
                    if requester.wants_reply() && operation.awaits_sync(&answer) && !is_sweep(&operation) =>
                {
                    is_timed = true;
                    self.answer_once_durable(
                        bucket,
                        master,
                        last_effect.map(|last| (last, effects)),
                        requester,
                        answer,
                    );
                }
                Ok(Step::Answer(answer)) => self.notifier.reply(requester, Ok(answer)),
                Err(refusal) => self.notifier.reply(requester, Err(refusal)),
            }
        }
        if is_timed {
            self.reporter.counters.commit_time.observe(began.elapsed());
        }
    }

    /// Replies once the replicas have the commit and its effects have been forwarded. Neither wait holds up the
    /// bucket's next batch.
    fn answer_once_durable(
        &self,
        bucket: Bucket,
        master: MasterId,
        effects: Option<(Serial, Vec<Effect>)>,
        requester: Requester,
        answer: Answer,
    ) {
        let forwarded =
            effects.and_then(|(last, effects)| self.outboxes.await_effects(bucket, last, &effects));
        if forwarded.is_none() && !self.client.waits_for_replicas() {
            return self.notifier.reply(requester, Ok(answer));
        }
        let replicated = self.client.await_replicas(bucket, master);
        let notifier = self.notifier.clone();
        spawn_local(async move {
            let mut outcome = replicated.await;
            if let (Ok(()), Some(forwarded)) = (outcome, forwarded) {
                outcome = forwarded.await;
            }
            notifier.reply(requester, outcome.map(|()| answer));
        });
    }

    /// Refuses work that may or may not have been done, and that was queued no later than `began`.
    fn refuse(&self, bucket: Bucket, Work { operation, requester }: Work, began: Instant) {
        // If the commit was made and its reply lost, so were its hints for this node's own devices.
        self.sweeper.request_resync(bucket);
        self.notifier.reply(requester, Err(Refusal::Unavailable));
        let Operation::Request(request) = operation else {
            if let Operation::LateSignIn { .. } = operation {
                self.sweeper.retry_later(bucket, operation);
            }
            return;
        };
        match request {
            // Once the bucket is back, its resync reports again every wake-up that this node owes.
            Request::ClaimWake { device, .. } => self.notifier.send(Notice::Wake(device, Wake::Settled)),
            // No client would repeat the requests below, and each is safe to do late or twice.
            Request::SignIn { device, selection, .. } if selection.services == Services::NONE => {
                let came_at = self.client.node.now().time.shifted(-(began.elapsed().as_millis() as i64));
                self.sweeper.retry_later(bucket, Operation::LateSignIn { device, came_at });
            }
            Request::Ack { .. }
            | Request::Leave { .. }
            | Request::Remove { .. }
            | Request::Release { .. } => self.sweeper.retry_later(bucket, Operation::Request(request)),
            _ => {}
        }
    }

    async fn shed_stalled(self: Rc<Self>) {
        loop {
            sleep(STALLED_AFTER).await;
            // With one master there are no others to make room for, and a slow moment would only lose work.
            if self.client.node.blocked_intakes.load(Ordering::Relaxed) == 0
                || self.client.backend.status().first_of_each_master().len() <= 1
            {
                continue;
            }
            for (bucket, queue) in all_buckets().zip(&self.queues) {
                if queue.busy_since.get().is_some_and(|since| since.elapsed() >= STALLED_AFTER) {
                    let now = Instant::now();
                    self.admission.borrow_mut().on_ended(queue.pending.borrow().len());
                    for work in queue.pending.take() {
                        self.refuse(bucket, work, now);
                    }
                }
            }
        }
    }
}

/// Whether an operation is a step of a sweep. Its answer only paces the next step, which other masters' buckets
/// wait for too, so it waits for no replica.
fn is_sweep(operation: &Operation) -> bool {
    matches!(operation, Operation::Review { .. } | Operation::Sweep(_) | Operation::NextFanOut { .. })
}

fn take_batch(queue: &mut VecDeque<Work>) -> (Vec<Operation>, Vec<Requester>) {
    let mut operations = Vec::new();
    let mut requesters = Vec::new();
    let mut weight = 0;
    while weight < WEIGHT_PER_BATCH
        && let Some(Work { operation, requester }) = queue.pop_front()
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
        operations.push(operation);
        requesters.push(requester);
    }
    if queue.is_empty() {
        queue.shrink_to(WEIGHT_PER_BATCH / 16);
    }
    (operations, requesters)
}
