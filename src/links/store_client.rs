//! Lets a Tokio task send the store a request and await the reply, or wait for a stream to grow.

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

/// Routes the store's replies and notices to the tasks that wait for them.
#[derive(Default)]
pub struct StoreReplies {
    by_ticket: Mutex<Slab<PendingRequest>>,
    /// The size of the requests that the store has yet to answer.
    bytes: AtomicUsize,
    by_stream: Mutex<HashMap<Stream, Weak<Notify>>>,
    /// Set when another node may have changed a monitor. `monitors_changed` is then notified.
    pub monitors_are_stale: AtomicBool,
    pub monitors_changed: Notify,
}

struct PendingRequest {
    /// `None` once the request has timed out.
    reply_to: Option<oneshot::Sender<Reply>>,
    answer_by: Tick,
    bytes: usize,
}

impl StoreReplies {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn insert(&self, request: PendingRequest) -> usize {
        self.bytes.fetch_add(request.bytes, Ordering::Relaxed);
        self.by_ticket.lock().insert(request)
    }

    fn remove(&self, ticket: usize) -> Option<oneshot::Sender<Reply>> {
        let request = self.by_ticket.lock().try_remove(ticket)?;
        self.bytes.fetch_sub(request.bytes, Ordering::Relaxed);
        request.reply_to
    }

    /// Answers each overdue request with `Unavailable`. Such a request may still take effect.
    pub fn refuse_overdue(&self, now: Tick) {
        for (_, request) in self.by_ticket.lock().iter_mut() {
            if request.answer_by <= now
                && let Some(reply_to) = request.reply_to.take()
            {
                _ = reply_to.send(Err(Refusal::Unavailable));
            }
        }
    }
}

impl LinkSink for StoreReplies {
    fn answer(&self, ticket: usize, reply: Reply) {
        if let Some(reply_to) = self.remove(ticket) {
            _ = reply_to.send(reply);
        }
    }

    fn monitors_changed(&self) {
        self.monitors_are_stale.store(true, Ordering::SeqCst);
        self.monitors_changed.notify_one();
    }

    fn appended(&self, stream: Stream) {
        if let Some(notify) = self.by_stream.lock().get(&stream).and_then(Weak::upgrade) {
            notify.notify_one();
        }
    }
}

/// A task's handle on the store. A call waits for room in the store's queue, and can be cancelled until then.
#[derive(Clone)]
pub struct StoreClient {
    pub replies: Arc<StoreReplies>,
    /// The one of `queues` that this client uses, which keeps its requests in order.
    pub jobs: Arc<Queue<Job>>,
    queues: Arc<[Arc<Queue<Job>>]>,
    /// The store's clock.
    pub clock: Clock,
    timeouts: Timeouts,
    /// The links' part of `limits.store_queue`, past which senders wait.
    bytes_max: usize,
}

impl StoreClient {
    pub fn new(replies: Arc<StoreReplies>, store: &dyn Store, limits: &Limits) -> Self {
        Self {
            replies,
            jobs: store.jobs()[0].clone(),
            queues: store.jobs().into(),
            clock: store.clock().clone(),
            timeouts: Timeouts::of(limits),
            bytes_max: limits.store_queue.bytes() / 8,
        }
    }

    /// Returns a client that uses a random queue, so that many connections spread over the store's threads.
    pub fn on_random_queue(&self) -> Self {
        Self { jobs: self.queues[fastrand::usize(..self.queues.len())].clone(), ..self.clone() }
    }

    /// How many jobs are in the store's queues.
    pub fn queued(&self) -> usize {
        self.queues.iter().map(|queue| queue.depth()).sum()
    }

    pub async fn request(&self, request: Request) -> Reply {
        self.submit(request).await.await
    }

    /// Returns once the request is queued, so that a task can have many under way, in order.
    pub async fn submit(&self, mut request: Request) -> PendingReply {
        loop {
            match self.try_submit(request) {
                Ok(submitted) => return submitted,
                Err(refused) => request = refused,
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    /// Queues the request, or returns it if the store's queue is full.
    pub fn try_submit(&self, request: Request) -> Result<PendingReply, Request> {
        self.try_push(Job::new(request, None), None)
    }

    /// Like [`Self::try_submit`], for a sender's message. That is scheduled with other new mail, and may be
    /// refused.
    pub fn try_submit_mail(&self, request: Request) -> Result<PendingReply, Request> {
        if self.replies.bytes() > self.bytes_max {
            return Err(request);
        }
        let requester = Arc::new(());
        let begin_by = self.clock.now().tick + self.timeouts.begin;
        let deadline = Some(Deadline { begin_by, requester: Arc::downgrade(&requester), is_new: true });
        self.try_push(Job { request, ticket: None, class: Class::Sender, deadline }, Some(requester))
    }

    fn try_push(&self, job: Job, requester: Option<Arc<()>>) -> Result<PendingReply, Request> {
        let (reply_to, reply) = oneshot::channel();
        let ticket = self.replies.insert(PendingRequest {
            reply_to: Some(reply_to),
            answer_by: self.clock.now().tick + self.timeouts.answer,
            bytes: Job::bytes_of(&job.request) as usize,
        });
        let pushed = self.jobs.push(Job { ticket: Some(Ticket::Link(ticket)), ..job });
        self.jobs.notify();
        pushed.map(|()| PendingReply { reply, _requester: requester }).map_err(|job| {
            self.replies.remove(ticket);
            job.request
        })
    }

    /// Queues a request whose reply is not needed. It causes no sync.
    pub async fn send(&self, request: Request) {
        let mut job = Job::new(request, None);
        while let Err(refused) = self.jobs.push(job) {
            job = refused;
            self.jobs.notify();
            tokio::time::sleep(RETRY_AFTER).await;
        }
        self.jobs.notify();
    }

    /// Returns a handle that is notified after items are appended to the stream. A stream has one reader, so this
    /// replaces any earlier subscription.
    pub fn subscribe(&self, stream: Stream) -> Arc<Notify> {
        let (notify, mut subscribers) = (Arc::new(Notify::new()), self.replies.by_stream.lock());
        subscribers.retain(|_, notify| notify.strong_count() > 0);
        subscribers.insert(stream, Arc::downgrade(&notify));
        notify
    }

    /// Returns every record in a namespace, in the order of their labels.
    pub async fn scan(&self, namespace: Namespace) -> Result<Vec<(u128, Bytes)>, Refusal> {
        let mut all: Vec<(u128, Bytes)> = Vec::new();
        loop {
            match self
                .request(Request::Scan { namespace, after: all.last().map(|(label, _)| *label) })
                .await?
            {
                Answer::Records(more) if !more.is_empty() => all.extend(more),
                _ => return Ok(all),
            }
        }
    }
}

/// The future reply to a request that has been queued.
pub struct PendingReply {
    reply: oneshot::Receiver<Reply>,
    /// The store's [`Deadline`] holds a weak reference to this, and so knows whether anyone still waits.
    _requester: Option<Arc<()>>,
}

impl PendingReply {
    /// The reply, if it has come.
    pub fn try_reply(&mut self) -> Option<Reply> {
        match self.reply.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => None,
            reply => Some(reply.unwrap_or(Err(Refusal::Unavailable))),
        }
    }
}

impl Future for PendingReply {
    type Output = Reply;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Reply> {
        Pin::new(&mut self.reply).poll(cx).map(|reply| reply.unwrap_or(Err(Refusal::Unavailable)))
    }
}
