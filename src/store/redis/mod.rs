//! The store in Redis or Valkey, which any number of nodes share. `docs/cluster.md` describes it.
//!
//! Everything is in one of 256 *buckets*, by its id. A bucket is one hash tag, so one call of the script in
//! `lua/` can change all of it at once, on a Redis Cluster too. One thread makes those calls:
//!
//! ```text
//! jobs ── requests ── lanes ── connection ═══ Redis ═══ hints ── notices
//!         fan_out, outbox, maintenance, registry ─┘
//! ```

mod connection;
mod encoding;
mod fan_out;
mod hints;
mod identity;
mod lanes;
mod lease;
mod maintenance;
mod masters;
mod metadata;
mod outbox;
mod registry;
mod requests;
mod script;
mod secrets;
mod streams;
mod transfer;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::Notify;

use self::identity::StoreId;
use self::lanes::Lane;
use self::maintenance::Maintenance;
use self::masters::Masters;
use self::registry::{Living, Registry};
use super::{BucketSet, Job, Notice, NoticeSink, StoreContext};
use crate::config::{RedisUrl, Settings};
use crate::counters::Counters;
use crate::log::Complaint;
use crate::mailbox::absence::Absence;
use crate::mailbox::metadata::CurrentSecret;
use crate::mailbox::timeline::Timeline;
use crate::model::{Clock, Secrets, Stream};
use crate::queue::Queue;

type Bucket = u8;

const BUCKETS: usize = 1 << Bucket::BITS;

/// Names one run of one node. Later ones are greater.
type Epoch = [u8; 8];

const JOBS_MAX: usize = 4096;

/// What the store's thread shares with the rest of the process.
struct Shared {
    jobs: Arc<Queue<Job>>,
    bell: Arc<Notify>,
    trouble: Mutex<Option<String>>,
    stopping: AtomicBool,
}

pub struct Store {
    shared: Arc<Shared>,
    clock: Clock,
    thread: Mutex<Option<JoinHandle<()>>>,
    /// The names of the other nodes that were running when it opened.
    pub others: Vec<String>,
}

/// This node's part in the store. Its methods are in the files beside this one, a file for each subject.
struct Node {
    settings: Arc<Settings>,
    counters: Arc<Counters>,
    shared: Arc<Shared>,
    clock: Clock,
    secrets: Option<Arc<Secrets>>,
    store_id: Cell<StoreId>,
    /// Whether a bucket has lacked that id or changed its master, since the store was last found whole.
    suspects_loss: Cell<bool>,
    /// The timeline that the clock was last set by.
    timeline: RefCell<Option<Timeline>>,
    /// As last read from the metadata.
    stored_secret: Cell<Option<CurrentSecret>>,
    absence: Cell<Absence>,
    name: String,
    epoch: Cell<Epoch>,
    /// The start of every pub/sub channel's name.
    channel: String,
    masters: Masters,
    lanes: Vec<Lane>,
    maintenance: Vec<Maintenance>,
    /// Operations in the lanes.
    queued: Cell<usize>,
    has_room: Notify,
    registry: RefCell<Registry>,
    living: RefCell<Living>,
    renewing: tokio::sync::Mutex<()>,
    streams_read: RefCell<HashSet<Stream>>,
    /// Why a call has failed since the last survey.
    call_trouble: RefCell<Option<String>>,
    drops: Complaint,
    sink: RefCell<Box<dyn NoticeSink>>,
    /// The devices that are to read their mailboxes again, which the shards have yet to be told.
    rechecks: RefCell<BucketSet>,
    flush_soon: Notify,
    survey_soon: Notify,
    renew_soon: Notify,
}

impl Store {
    /// Returns once this node has its lease. The error is one line, with the cause and the cure.
    pub fn open(url: &RedisUrl, context: StoreContext) -> Result<Self, String> {
        let (shared, url, clock) = (Shared::new(), url.clone(), context.clock.clone());
        let ((opened, outcome), own) = (crossbeam::channel::bounded(1), shared.clone());
        let run = move || {
            let outcome = Node::with(&url, context, own, async |node| {
                _ = opened.send(Ok(node.enlist().await?));
                node.serve_jobs().await;
                Ok(())
            });
            _ = outcome.map_err(|cause| opened.send(Err(cause)));
        };
        let thread = std::thread::Builder::new()
            .name("store-redis".into())
            .spawn(run)
            .map_err(|error| error.to_string())?;
        let others = outcome.recv().unwrap_or_else(|error| Err(error.to_string()))?;
        Ok(Self { shared, clock, thread: Some(thread).into(), others })
    }

    /// Has the nodes go on without what Redis has lost.
    pub fn start_afresh(url: &RedisUrl, context: StoreContext) -> Result<(), String> {
        Node::with(url, context, Shared::new(), async |node| {
            node.connect().await?;
            node.start_afresh().await
        })
    }
}

impl Shared {
    fn new() -> Arc<Self> {
        let bell = Arc::new(Notify::new());
        let ringer = bell.clone();
        let jobs = Arc::new(Queue::new(JOBS_MAX, move || ringer.notify_one()));
        Arc::new(Self { jobs, bell, trouble: None.into(), stopping: false.into() })
    }
}

impl super::Store for Store {
    fn jobs(&self) -> &[Arc<Queue<Job>>] {
        std::slice::from_ref(&self.shared.jobs)
    }

    fn clock(&self) -> &Clock {
        &self.clock
    }

    fn trouble(&self) -> Option<String> {
        self.shared.trouble.lock().clone()
    }

    fn close(&self) {
        self.shared.stopping.store(true, Ordering::SeqCst);
        self.shared.bell.notify_one();
        if let Some(thread) = self.thread.lock().take() {
            _ = thread.join();
        }
    }
}

impl Node {
    /// Makes a node, and runs it on the calling thread until `work` ends.
    fn with(
        url: &RedisUrl,
        context: StoreContext,
        shared: Arc<Shared>,
        work: impl AsyncFnOnce(Rc<Self>) -> Result<(), String>,
    ) -> Result<(), String> {
        let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
        runtime.map_err(|error| error.to_string())?.block_on(work(Rc::new(Self::new(url, context, shared)?)))
    }

    fn new(
        url: &RedisUrl,
        StoreContext { settings, counters, clock, secrets, sink, .. }: StoreContext,
        shared: Arc<Shared>,
    ) -> Result<Self, String> {
        Ok(Self {
            counters,
            shared,
            absence: Absence::new(*settings.limits.absence, clock.now().time).into(),
            clock,
            secrets,
            store_id: Cell::default(),
            suspects_loss: Cell::new(false),
            timeline: RefCell::default(),
            stored_secret: Cell::default(),
            name: settings
                .channel
                .node
                .clone()
                .unwrap_or_else(|| format!("{}:{}", host_name(), std::process::id())),
            epoch: Cell::default(),
            // Channels know nothing of databases.
            channel: format!("{}:{}:", settings.redis.prefix, url.database),
            masters: Masters::new(url, settings.clone())?,
            lanes: std::iter::repeat_with(Lane::default).take(BUCKETS).collect(),
            maintenance: std::iter::repeat_with(Maintenance::default).take(BUCKETS).collect(),
            queued: Cell::new(0),
            has_room: Notify::new(),
            registry: RefCell::default(),
            living: RefCell::default(),
            renewing: Default::default(),
            streams_read: RefCell::default(),
            call_trouble: RefCell::default(),
            drops: Complaint::default(),
            sink: sink().into(),
            rechecks: RefCell::default(),
            flush_soon: Notify::new(),
            survey_soon: Notify::new(),
            renew_soon: Notify::new(),
            settings,
        })
    }

    fn notify(&self, notice: Notice) {
        self.sink.borrow_mut().send(notice);
        self.flush_soon.notify_one();
    }

    fn is_stopping(&self) -> bool {
        self.shared.stopping.load(Ordering::SeqCst)
    }
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
