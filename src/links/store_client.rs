//! Lets a task ask the store something and await the reply, or await more of a stream.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::{Notify, oneshot};

use crate::config::Limits;
use crate::model::{Clock, Stream, Tick};
use crate::queue::{Queue, RETRY_AFTER};
use crate::shard::LinkSink;
use crate::store::{
    Answer, Class, Deadline, Job, Namespace, Refusal, Reply, Request, Store, Ticket, Timeouts,
};

/// The tasks that are waiting on the store.
#[derive(Default)]
pub struct Waiting {
    by_ticket: Mutex<Slab<Asker>>,
    /// What their requests take until the store answers them.
    bytes: AtomicUsize,
    by_stream: Mutex<HashMap<Stream, Weak<Notify>>>,
    /// Set, and rung, when another node may have changed a monitor.
    pub monitors_are_stale: AtomicBool,
    pub monitors_bell: Notify,
}

struct Asker {
    /// There is none once it has been told that the store is late.
    reply_to: Option<oneshot::Sender<Reply>>,
    answer_by: Tick,
    bytes: usize,
}

impl Waiting {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn insert(&self, asker: Asker) -> usize {
        self.bytes.fetch_add(asker.bytes, Ordering::Relaxed);
        self.by_ticket.lock().insert(asker)
    }

    fn remove(&self, ticket: usize) -> Option<oneshot::Sender<Reply>> {
        let asker = self.by_ticket.lock().try_remove(ticket)?;
        self.bytes.fetch_sub(asker.bytes, Ordering::Relaxed);
        asker.reply_to
    }

    /// Answers for the store where that is late. Such a request may still take effect.
    pub fn refuse_overdue(&self, now: Tick) {
        for (_, asker) in self.by_ticket.lock().iter_mut().filter(|(_, asker)| asker.answer_by <= now) {
            if let Some(reply_to) = asker.reply_to.take() {
                _ = reply_to.send(Err(Refusal::Unavailable));
            }
        }
    }
}

impl LinkSink for Waiting {
    fn answer(&self, ticket: usize, reply: Reply) {
        if let Some(reply_to) = self.remove(ticket) {
            _ = reply_to.send(reply);
        }
    }

    fn monitors_changed(&self) {
        self.monitors_are_stale.store(true, Ordering::SeqCst);
        self.monitors_bell.notify_one();
    }

    fn appended(&self, stream: Stream) {
        if let Some(bell) = self.by_stream.lock().get(&stream).and_then(Weak::upgrade) {
            bell.notify_one();
        }
    }
}

/// A task's way to the store. It waits for room in the store's queue, and can be cancelled until then.
#[derive(Clone)]
pub struct StoreClient {
    pub waiting: Arc<Waiting>,
    /// One of the `queues`. Its requests stay in order because it keeps to that one.
    pub jobs: Arc<Queue<Job>>,
    queues: Arc<[Arc<Queue<Job>>]>,
    /// The store's.
    pub clock: Clock,
    timeouts: Timeouts,
    /// The links' part of `limits.store_queue`, past which senders wait.
    bytes_max: usize,
}

impl StoreClient {
    pub fn new(waiting: Arc<Waiting>, store: &dyn Store, limits: &Limits) -> Self {
        Self {
            waiting,
            jobs: store.jobs()[0].clone(),
            queues: store.jobs().into(),
            clock: store.clock().clone(),
            timeouts: Timeouts::of(limits),
            bytes_max: limits.store_queue.bytes() / 8,
        }
    }

    /// A client on a queue chosen at random, for one of many connections.
    pub fn spread(&self) -> Self {
        Self { jobs: self.queues[fastrand::usize(..self.queues.len())].clone(), ..self.clone() }
    }

    /// How many jobs are in the store's queues.
    pub fn queued(&self) -> usize {
        self.queues.iter().map(|queue| queue.depth()).sum()
    }

    pub async fn ask(&self, request: Request) -> Reply {
        self.submit(request).await.await
    }

    /// Returns once the request is queued, so that a task can have many under way, in order.
    pub async fn submit(&self, mut request: Request) -> Submitted {
        loop {
            match self.try_submit(request) {
                Ok(submitted) => return submitted,
                Err(refused) => request = refused,
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    /// Hands the request back if the store's queue is full.
    pub fn try_submit(&self, request: Request) -> Result<Submitted, Request> {
        self.try_push(Job::new(request, None), None)
    }

    /// The same for a sender's message, which takes its turn with other new mail and may be refused.
    pub fn try_submit_mail(&self, request: Request) -> Result<Submitted, Request> {
        if self.waiting.bytes() > self.bytes_max {
            return Err(request);
        }
        let (asker, begin_by) = (Arc::new(()), self.clock.now().tick + self.timeouts.begin);
        let deadline = Some(Deadline { begin_by, asker: Arc::downgrade(&asker), is_new: true });
        self.try_push(Job { request, ticket: None, class: Class::Sender, deadline }, Some(asker))
    }

    fn try_push(&self, job: Job, asker: Option<Arc<()>>) -> Result<Submitted, Request> {
        let (reply_to, reply) = oneshot::channel();
        let ticket = self.waiting.insert(Asker {
            reply_to: Some(reply_to),
            answer_by: self.clock.now().tick + self.timeouts.answer,
            bytes: Job::bytes_of(&job.request) as usize,
        });
        let pushed = self.jobs.push(Job { ticket: Some(Ticket::Link(ticket)), ..job });
        self.jobs.notify();
        pushed.map(|()| Submitted { reply, _asker: asker }).map_err(|job| {
            self.waiting.remove(ticket);
            job.request
        })
    }

    /// For a request whose outcome does not matter. It causes no sync.
    pub async fn tell(&self, request: Request) {
        let mut job = Job::new(request, None);
        while let Err(refused) = self.jobs.push(job) {
            job = refused;
            self.jobs.notify();
            tokio::time::sleep(RETRY_AFTER).await;
        }
        self.jobs.notify();
    }

    /// Rings after items are added to the stream, for its one reader. An earlier bell falls silent.
    pub fn bell(&self, stream: Stream) -> Arc<Notify> {
        let (bell, mut bells) = (Arc::new(Notify::new()), self.waiting.by_stream.lock());
        bells.retain(|_, bell| bell.strong_count() > 0);
        bells.insert(stream, Arc::downgrade(&bell));
        bell
    }

    /// All that is on a namespace, in the order of its labels.
    pub async fn browse(&self, namespace: Namespace) -> Result<Vec<(u128, Bytes)>, Refusal> {
        let mut all: Vec<(u128, Bytes)> = Vec::new();
        loop {
            match self.ask(Request::Scan { namespace, after: all.last().map(|(label, _)| *label) }).await? {
                Answer::Records(more) if !more.is_empty() => all.extend(more),
                _ => return Ok(all),
            }
        }
    }
}

/// The reply to come.
pub struct Submitted {
    reply: oneshot::Receiver<Reply>,
    /// See [`Deadline::asker`].
    _asker: Option<Arc<()>>,
}

impl Submitted {
    /// The reply, if it has come.
    pub fn try_take(&mut self) -> Option<Reply> {
        match self.reply.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => None,
            reply => Some(reply.unwrap_or(Err(Refusal::Unavailable))),
        }
    }
}

impl Future for Submitted {
    type Output = Reply;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Reply> {
        Pin::new(&mut self.reply).poll(cx).map(|reply| reply.unwrap_or(Err(Refusal::Unavailable)))
    }
}
