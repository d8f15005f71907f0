//! What a node's threads share: its view of the cluster, and the ways to hand each other work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc, oneshot};

use super::keys::{BUCKETS, Bucket, FIRST, Keys, all_buckets};
use super::promised::Promised;
use super::watched::Watched;
use crate::config::Settings;
use crate::mailbox::absence::Absence;
use crate::mailbox::cluster::Membership;
use crate::mailbox::{Operation, Registry};
use crate::model::{Clock, Now, Timestamp};
use crate::store::{
    BucketSet, Deadline, Degraded, FleetTable, HintProgress, Metadata, Refusal, Reply, Request, StoreContext,
    StoreName, Ticket,
};

/// Its first byte says how the store was founded, and the rest is random.
pub type StoreId = [u8; 8];

/// Only the control thread changes it.
#[derive(Clone)]
pub struct View {
    pub store_id: StoreId,
    pub nodes: Arc<Membership>,
    /// No other living node has this number, which is part of every id that this one gives out.
    pub slot: u16,
    /// How far ids are ahead of the store's time.
    pub id_offset: u64,
    pub absence: Absence,
    pub metadata: Arc<Metadata>,
    pub registry: Arc<Registry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Opening,
    /// Nothing is refused for lack of room, since each record that is written frees an old one.
    Migrating,
    /// The node has its lease, and its workers are subscribing to hints. One with a predecessor stays here until it
    /// takes over.
    Enlisted,
    Running,
    /// The workers finish the jobs that are queued, and start nothing of their own.
    Stopping,
    Closed,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    /// Why the node is not ready.
    pub trouble: Option<String>,
    pub degraded: Option<Degraded>,
}

pub struct Work {
    pub operation: Operation,
    pub client: Client,
}

/// Who waits on some work.
pub enum Client {
    /// A job holds its permit until it is answered, wherever it goes meanwhile.
    Job {
        ticket: Option<Ticket>,
        deadline: Option<Deadline>,
        _permit: OwnedSemaphorePermit,
    },
    /// One that does part of a job has that job's deadline.
    Task(oneshot::Sender<Reply>, Option<Deadline>),
    Nobody,
}

impl Client {
    pub fn deadline(&self) -> Option<&Deadline> {
        match self {
            Self::Job { deadline, .. } | Self::Task(_, deadline) => deadline.as_ref(),
            Self::Nobody => None,
        }
    }

    /// For the next step of its request.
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
    /// Other nodes may have taken this one for dead.
    DoubtAll,
    /// A node has died.
    SweepAll,
}

/// A request about the cluster as a whole.
pub struct ControlRequest(pub Request, pub Client);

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
    phase: Watched<Phase>,
    /// How many workers have done what the phase asks of them.
    pub workers_ready: Watched<usize>,
    pub health: Mutex<Health>,
    pub promised: Promised,
    /// The permits of jobs, and the work that each part can start by itself, bound what these hold.
    workers: Vec<mpsc::UnboundedSender<WorkerMessage>>,
    pub control: mpsc::UnboundedSender<ControlRequest>,
    /// How many workers are waiting for a permit to take a job.
    pub blocked_intakes: AtomicUsize,
    /// Whether a bucket has lacked the store's id since the store was last found whole.
    pub suspects_loss: AtomicBool,
    pub check_soon: Notify,
    pub renew_soon: Notify,
    pub predecessor: Option<StoreName>,
    /// Whether another process is to go on as this node, once it has stopped.
    pub has_successor: AtomicBool,
    /// From its predecessor, and in the end for its successor.
    pub hint_progress: Mutex<HintProgress>,
}

impl Node {
    pub fn new(
        context: &StoreContext,
        keys: Arc<Keys>,
        read_clock: impl Fn(&Clock) -> Now + Send + Sync + 'static,
        threads: usize,
    ) -> (Arc<Self>, Inboxes) {
        let (settings, clock) = (context.settings.clone(), context.clock.clone());
        let (workers, worker_inboxes) = (0..threads).map(|_| mpsc::unbounded_channel()).unzip();
        let (control, control_inbox) = mpsc::unbounded_channel();
        let view = View {
            store_id: StoreId::default(),
            nodes: Arc::default(),
            slot: 0,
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
            phase: Watched::new(Phase::Opening),
            workers_ready: Watched::new(0),
            health: Mutex::default(),
            promised: Promised::default(),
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

    /// It never goes back.
    pub fn enter(&self, phase: Phase) {
        self.phase.update(|current| current.max(phase));
    }

    pub fn is_stopping(&self) -> bool {
        self.phase() >= Phase::Stopping
    }

    pub async fn reach(&self, phase: Phase) {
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

    /// What one thread submits for a bucket is done in that order.
    pub fn submit(&self, operation: Operation, client: Client) {
        let owner = &self.workers[self.owner_of(bucket_of(&operation))];
        _ = owner.send(WorkerMessage::Work(Work { operation, client }));
    }

    /// The operation is queued at once, and not when the reply is awaited.
    pub fn ask(&self, operation: Operation) -> impl Future<Output = Reply> + use<> {
        self.ask_by(operation, None)
    }

    pub fn ask_by(
        &self,
        operation: Operation,
        deadline: Option<Deadline>,
    ) -> impl Future<Output = Reply> + use<> {
        let (sender, reply) = oneshot::channel();
        self.submit(operation, Client::Task(sender, deadline));
        async { reply.await.unwrap_or(Err(Refusal::Unavailable)) }
    }

    pub fn tell_workers(&self, message: impl Fn() -> WorkerMessage) {
        self.workers.iter().for_each(|worker| _ = worker.send(message()));
    }

    pub fn suspect_loss(&self) {
        if !self.suspects_loss.swap(true, Ordering::Relaxed) {
            self.check_soon.notify_one();
        }
    }
}

pub fn bucket_of(operation: &Operation) -> Bucket {
    operation.stripe().map_or(FIRST, |stripe| stripe.first_byte())
}
