//! Joins one sender's [`Dealer`] to the store and to that sender's connections.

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
use crate::protocols::gcm::upstream::{Dealer, Seat, StoreWork};
use crate::store::{Answer, Request};

const READ_AGAIN_AFTER: Duration = Duration::from_secs(1);

pub struct Outbox {
    /// With the bell of each seat.
    table: Mutex<(Dealer, HashMap<Seat, Arc<Notify>>)>,
    /// Rings when a connection has made room, or has gone.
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
        asker: StoreClient,
    ) -> Arc<Self> {
        let table = Mutex::new((Dealer::new(window), HashMap::new()));
        let outbox = Arc::new(Self { table, changed: Notify::new(), connections: AtomicUsize::new(0) });
        runtime.spawn(outbox.clone().run(stream, ttl, asker));
        outbox
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    async fn run(self: Arc<Self>, stream: Stream, ttl: Duration, asker: StoreClient) {
        let appended = asker.bell(stream);
        loop {
            let StoreWork { remove, release, read } = self.table.lock().0.poll_store_work();
            if !remove.is_empty() {
                asker.tell(Request::Remove { stream, positions: remove }).await;
            }
            if !release.is_empty() {
                asker.tell(Request::Release { stream, positions: release }).await;
            }
            let Some((from, most)) = read else {
                tokio::select! {
                    () = appended.notified() => self.table.lock().0.on_appended(),
                    () = self.changed.notified() => {}
                }
                continue;
            };
            if let Ok(Answer::Run(mut run)) = asker.ask(Request::Read { stream, from, most }).await {
                let now = asker.clock.now();
                for (_, item) in &mut run.items {
                    receipt::date(item, ttl, now);
                }
                let (dealer, bells) = &mut *self.table.lock();
                dealer.deal(run, |seat| bells.get(&seat).into_iter().for_each(|bell| bell.notify_one()));
            } else {
                // A store that has failed may also have lost removals, so all that it holds is read again.
                self.table.lock().0.read_again_from(0);
                tokio::time::sleep(READ_AGAIN_AFTER).await;
            }
        }
    }
}

/// One connection's part in its sender's outbox. Dropping it hands back what is unacknowledged.
pub struct Share {
    outbox: Arc<Outbox>,
    seat: Option<Seat>,
    /// Rings when it has been dealt something.
    pub bell: Arc<Notify>,
}

impl Share {
    /// Gives `None` if the sender has `most` connections already.
    pub fn new(outbox: Arc<Outbox>, most: usize) -> Option<Self> {
        let one_more = |count| (count < most).then_some(count + 1);
        outbox.connections.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok()?;
        Some(Self { outbox, seat: None, bell: Arc::default() })
    }

    /// From here on it is dealt messages.
    pub fn sit(&mut self) {
        if self.seat.is_none() {
            let (dealer, bells) = &mut *self.outbox.table.lock();
            bells.insert(*self.seat.insert(dealer.join()), self.bell.clone());
            self.outbox.changed.notify_one();
        }
    }

    pub fn is_seated(&self) -> bool {
        self.seat.is_some()
    }

    pub fn stand(&mut self) {
        if let Some(seat) = self.seat.take() {
            let (dealer, bells) = &mut *self.outbox.table.lock();
            dealer.leave(seat);
            bells.remove(&seat);
            self.outbox.changed.notify_one();
        }
    }

    pub fn poll_message(&self) -> Option<Bytes> {
        self.outbox.table.lock().0.poll_message(self.seat?)
    }

    pub fn acknowledge(&self, to: &str, message_id: &str) -> bool {
        let is_known =
            self.seat.is_some_and(|seat| self.outbox.table.lock().0.acknowledge(seat, to, message_id));
        self.outbox.changed.notify_one();
        is_known
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.stand();
        self.outbox.connections.fetch_sub(1, Ordering::Relaxed);
    }
}
