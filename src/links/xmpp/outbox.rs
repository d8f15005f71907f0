//! Reads one sender's upstream messages from the store, and has its [`Dispatcher`] assign them to that sender's
//! connections.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use crate::links::store_client::StoreClient;
use crate::model::Stream;
use crate::protocols::gcm::receipt;
use crate::protocols::gcm::upstream::{ConnectionId, Dispatcher, StoreRequests};
use crate::store::{Answer, Request};

const RETRY_READ_AFTER: Duration = Duration::from_secs(1);

pub struct Outbox {
    /// The assignments, and how to wake each connection that receives messages.
    dispatch: Mutex<(Dispatcher, HashMap<ConnectionId, Arc<Notify>>)>,
    /// Notified when a connection has acknowledged a message, or has started or stopped receiving.
    changed: Notify,
    connections: AtomicUsize,
}

impl Outbox {
    /// `ttl` is how long the store keeps a receipt.
    pub fn start(
        runtime: &Handle,
        stream: Stream,
        window: usize,
        ttl: Duration,
        store: StoreClient,
    ) -> Arc<Self> {
        let dispatch = Mutex::new((Dispatcher::new(window), HashMap::new()));
        let outbox = Arc::new(Self { dispatch, changed: Notify::new(), connections: AtomicUsize::new(0) });
        runtime.spawn(outbox.clone().run(stream, ttl, store));
        outbox
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    async fn run(self: Arc<Self>, stream: Stream, ttl: Duration, store: StoreClient) {
        let appended = store.subscribe(stream);
        loop {
            let StoreRequests { remove, release, read } = self.dispatch.lock().0.poll_store_requests();
            if !remove.is_empty() {
                store.send(Request::Remove { stream, positions: remove }).await;
            }
            if !release.is_empty() {
                store.send(Request::Release { stream, positions: release }).await;
            }
            let Some((from, limit)) = read else {
                tokio::select! {
                    () = appended.notified() => self.dispatch.lock().0.on_appended(),
                    () = self.changed.notified() => {}
                }
                continue;
            };
            if let Ok(Answer::Items(mut run)) = store.request(Request::Read { stream, from, limit }).await {
                let now = store.clock.now();
                for (_, item) in &mut run.items {
                    receipt::date(item, ttl, now);
                }
                let (dispatcher, notifiers) = &mut *self.dispatch.lock();
                dispatcher.dispatch(run, |id| {
                    if let Some(assigned) = notifiers.get(&id) {
                        assigned.notify_one();
                    }
                });
            } else {
                // A store that has failed may also have lost removals, so all that it holds is read again.
                self.dispatch.lock().0.read_again_from(0);
                tokio::time::sleep(RETRY_READ_AFTER).await;
            }
        }
    }
}

/// One connection's handle on its sender's outbox. Dropping it returns the unacknowledged messages to the outbox.
pub struct OutboxReader {
    outbox: Arc<Outbox>,
    id: Option<ConnectionId>,
    /// Notified when a message has been assigned to the connection.
    pub assigned: Arc<Notify>,
}

impl OutboxReader {
    /// Returns `None` if the sender already has `limit` connections.
    pub fn new(outbox: Arc<Outbox>, limit: usize) -> Option<Self> {
        let one_more = |count| (count < limit).then_some(count + 1);
        outbox.connections.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok()?;
        Some(Self { outbox, id: None, assigned: Arc::default() })
    }

    /// Has the outbox start assigning messages to this connection.
    pub fn start_receiving(&mut self) {
        if self.id.is_none() {
            let (dispatcher, notifiers) = &mut *self.outbox.dispatch.lock();
            notifiers.insert(*self.id.insert(dispatcher.join()), self.assigned.clone());
            self.outbox.changed.notify_one();
        }
    }

    pub fn is_receiving(&self) -> bool {
        self.id.is_some()
    }

    pub fn stop_receiving(&mut self) {
        if let Some(id) = self.id.take() {
            let (dispatcher, notifiers) = &mut *self.outbox.dispatch.lock();
            dispatcher.leave(id);
            notifiers.remove(&id);
            self.outbox.changed.notify_one();
        }
    }

    pub fn poll_message(&self) -> Option<Bytes> {
        self.outbox.dispatch.lock().0.poll_message(self.id?)
    }

    pub fn acknowledge(&self, to: &str, message_id: &str) -> bool {
        let is_known =
            self.id.is_some_and(|id| self.outbox.dispatch.lock().0.acknowledge(id, to, message_id));
        self.outbox.changed.notify_one();
        is_known
    }
}

impl Drop for OutboxReader {
    fn drop(&mut self) {
        self.stop_receiving();
        self.outbox.connections.fetch_sub(1, Ordering::Relaxed);
    }
}
