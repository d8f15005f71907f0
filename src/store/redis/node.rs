//! The state that a node's threads share: its view of the cluster, its phase, and the queues between the threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc, oneshot};

use super::keys::{BUCKETS, Bucket, FIRST_BUCKET, Keys, all_buckets};
use super::reserved::ReservedRoom;
use super::watch_cell::WatchCell;
use crate::config::Settings;
use crate::mailbox::absence::Absence;
use crate::mailbox::cluster::Membership;
use crate::mailbox::{Operation, Registry};
use crate::model::{Clock, Now, Timestamp};
use crate::store::{
    BucketSet, Deadline, Degraded, FleetTable, HintProgress, Metadata, Refusal, Reply, Request, StoreContext,
    StoreName, Ticket,
};

/// The first byte says how the store was created, and the rest is random.
pub type StoreId = [u8; 8];

/// The node's view of the cluster. Only the control thread changes it.
#[derive(Clone)]
pub struct View {
    pub store_id: StoreId,
    pub nodes: Arc<Membership>,
    /// No other living node has this index, which is part of every message id that this node gives out.
    pub node_index: u16,
    /// How far message ids are ahead of the store's time.
    pub id_offset: u64,
    pub absence: Absence,
    pub metadata: Arc<Metadata>,
    pub registry: Arc<Registry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Opening,
    /// Nothing is refused for lack of room, since each record that the migration writes frees an old one.
    Migrating,
    /// The node has its lease, and its workers are subscribing to hints. A node with a predecessor stays in this
    /// phase until it takes over.
    Joined,
    Running,
    /// The workers finish the jobs that are queued, and start nothing of their own.
    Stopping,
    Closed,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Readiness {
    /// Why the node is not ready.
    pub failure: Option<String>,
    pub degraded: Option<Degraded>,
}

pub struct Work {
    pub operation: Operation,
    pub requester: Requester,
}

/// Whoever waits for an operation's reply.
pub enum Requester {
    /// A job from the store's queue. It holds its permit until it is answered, whichever threads it passes through.
    Job {
        ticket: Option<Ticket>,
        deadline: Option<Deadline>,
        _permit: OwnedSemaphorePermit,
    },
    /// One of the store's own tasks. If it does part of a job, it has that job's deadline.
    Task(oneshot::Sender<Reply>, Option<Deadline>),
    Nobody,
}

impl Requester {
    pub fn deadline(&self) -> Option<&Deadline> {
        match self {
            Self::Job { deadline, .. } | Self::Task(_, deadline) => deadline.as_ref(),
            Self::Nobody => None,
        }
    }

    /// Marks the request as admitted, so that its next step is not refused as new work.
    pub fn admitted(mut self) -> Self {
        if let Self::Job { deadline: Some(deadline), .. } = &mut self {
            deadline.is_new = false;
        }
        self
    }

    pub fn wants_reply(&self) -> bool {
        matches!(self, Self::Job { ticket: Some(_), .. } | Self::Task(..))
    }
}

pub enum WorkerMessage {
    Work(Work),
    /// This node's lease ran out, so other nodes may have taken it for dead.
    ResyncAll,
    /// A node has died, and may have left work to take over.
    SweepAll,
}

/// A request about the cluster as a whole.
pub struct ControlRequest(pub Request, pub Requester);

pub struct Inboxes {
    pub workers: Vec<mpsc::UnboundedReceiver<WorkerMessage>>,
    pub control: mpsc::UnboundedReceiver<ControlRequest>,
}

pub struct Node {
    pub settings: Arc<Settings>,
    pub fleets: Arc<FleetTable>,
    pub keys: Arc<Keys>,
    pub clock: Clock,
    read_clock: Box<dyn Fn(&Clock) -> Now + Send + Sync>,
    pub view: ArcSwap<View>,
    phase: WatchCell<Phase>,
    /// How many workers have finished their part of the current phase.
    pub workers_ready: WatchCell<usize>,
    pub readiness: Mutex<Readiness>,
    pub reserved: ReservedRoom,
    /// The channels are unbounded, but jobs' permits and each task's own limit on its work bound what they hold.
    workers: Vec<mpsc::UnboundedSender<WorkerMessage>>,
    pub control: mpsc::UnboundedSender<ControlRequest>,
    /// How many workers are waiting for a permit to take a job.
    pub blocked_intakes: AtomicUsize,
    /// Whether a bucket has lacked the store's id since the store was last found complete.
    pub suspects_loss: AtomicBool,
    /// Wakes the health check.
    pub check_soon: Notify,
    /// Wakes the renewal of the lease.
    pub renew_soon: Notify,
    pub predecessor: Option<StoreName>,
    /// Whether a new process takes over as this node once this one has stopped.
    pub has_successor: AtomicBool,
    /// Received from the predecessor at the start, and passed to the successor at the end.
    pub hint_progress: Mutex<HintProgress>,
}

impl Node {
    pub fn new(
        context: &StoreContext,
        keys: Arc<Keys>,
        read_clock: impl Fn(&Clock) -> Now + Send + Sync + 'static,
        threads: usize,
    ) -> (Arc<Self>, Inboxes) {
        let settings = context.settings.clone();
        let clock = context.clock.clone();
        let (workers, worker_inboxes) = (0..threads).map(|_| mpsc::unbounded_channel()).unzip();
        let (control, control_inbox) = mpsc::unbounded_channel();
        let view = View {
            store_id: StoreId::default(),
            nodes: Arc::default(),
            node_index: 0,
            id_offset: 0,
            absence: Absence::new(*settings.limits.absence, read_clock(&clock).time),
            metadata: Metadata::new(Timestamp(0), Timestamp(0)).into(),
            registry: Arc::default(),
        };
        let node = Self {
            settings,
            fleets: context.fleets.clone(),
            keys,
            clock,
            read_clock: Box::new(read_clock),
            view: ArcSwap::from_pointee(view),
            phase: WatchCell::new(Phase::Opening),
            workers_ready: WatchCell::new(0),
            readiness: Mutex::default(),
            reserved: ReservedRoom::default(),
            workers,
            control,
            blocked_intakes: 0.into(),
            suspects_loss: false.into(),
            check_soon: Notify::new(),
            renew_soon: Notify::new(),
            predecessor: context.predecessor,
            has_successor: false.into(),
            hint_progress: Mutex::default(),
        };
        (node.into(), Inboxes { workers: worker_inboxes, control: control_inbox })
    }

    pub fn now(&self) -> Now {
        (self.read_clock)(&self.clock)
    }

    pub fn change_view(&self, change: impl FnOnce(&mut View)) {
        let mut view = View::clone(&self.view.load());
        change(&mut view);
        self.view.store(view.into());
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    /// Does nothing if the node is already past `phase`.
    pub fn enter_phase(&self, phase: Phase) {
        self.phase.update(|current| current.max(phase));
    }

    pub fn is_stopping(&self) -> bool {
        self.phase() >= Phase::Stopping
    }

    pub async fn wait_for_phase(&self, phase: Phase) {
        self.phase.wait_until(|current| current >= phase).await;
    }

    pub fn threads(&self) -> usize {
        self.workers.len()
    }

    /// Each worker has a range of buckets, so that a node never conflicts with itself.
    fn owner_of(&self, bucket: Bucket) -> usize {
        usize::from(bucket) * self.threads() / BUCKETS
    }

    pub fn buckets_of(&self, thread: usize) -> BucketSet {
        all_buckets().filter(|bucket| self.owner_of(*bucket) == thread).collect()
    }

    /// Queues an operation on its bucket's worker. One thread's operations on one bucket are done in order.
    pub fn submit(&self, operation: Operation, requester: Requester) {
        let owner = &self.workers[self.owner_of(bucket_of(&operation))];
        _ = owner.send(WorkerMessage::Work(Work { operation, requester }));
    }

    /// Queues the operation at this call, not when the future is first polled.
    pub fn execute(&self, operation: Operation) -> impl Future<Output = Reply> + use<> {
        self.execute_with_deadline(operation, None)
    }

    pub fn execute_with_deadline(
        &self,
        operation: Operation,
        deadline: Option<Deadline>,
    ) -> impl Future<Output = Reply> + use<> {
        let (sender, reply) = oneshot::channel();
        self.submit(operation, Requester::Task(sender, deadline));
        async { reply.await.unwrap_or(Err(Refusal::Unavailable)) }
    }

    pub fn send_to_workers(&self, message: impl Fn() -> WorkerMessage) {
        for worker in &self.workers {
            _ = worker.send(message());
        }
    }

    pub fn suspect_loss(&self) {
        if !self.suspects_loss.swap(true, Ordering::Relaxed) {
            self.check_soon.notify_one();
        }
    }
}

pub fn bucket_of(operation: &Operation) -> Bucket {
    operation.stripe().map_or(FIRST_BUCKET, |stripe| stripe.first_byte())
}
