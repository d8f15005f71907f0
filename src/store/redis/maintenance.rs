//! What each bucket needs done apart from requests: its sweep, its outbox, and catching up after trouble.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::encoding::{Reader, Subject};
use super::lanes::Op;
use super::{Bucket, Node};
use crate::model::Timestamp;
use crate::store::{Answer, Notice, Refusal, Reply};

const TRY_AGAIN_AFTER: Duration = Duration::from_millis(200);

/// So that sweeping is a small part of what Redis does.
const SWEEP_PAUSE: Duration = Duration::from_millis(20);

/// For each bucket. They are only what was under way as Redis went, since nothing is sent while it is away.
const OWED_MAX: usize = 1024;

#[derive(Default)]
pub struct Maintenance {
    /// The number of the last hint from this bucket.
    pub heard: Cell<u64>,
    /// How many it had sent at the last sweep, all of which should have come by the next.
    promised: Cell<(u64, Timestamp)>,
    due: Cell<Timestamp>,
    has_outbox: Cell<bool>,
    /// A call has failed or a hint is missing, so this node may not know all that it should.
    is_in_doubt: Cell<bool>,
    owed: RefCell<Vec<Op>>,
    bell: Notify,
}

impl Node {
    pub(super) fn doubt(&self, bucket: Bucket) {
        let maintenance = &self.maintenance[usize::from(bucket)];
        maintenance.is_in_doubt.set(true);
        maintenance.bell.notify_one();
    }

    /// Takes what a call has said of its bucket.
    pub(super) fn expect(&self, bucket: Bucket, due: Timestamp, has_outbox: bool) {
        let maintenance = &self.maintenance[usize::from(bucket)];
        if due < maintenance.due.get() || has_outbox {
            maintenance.due.update(|known| known.min(due));
            maintenance.has_outbox.update(|had| had || has_outbox);
            maintenance.bell.notify_one();
        }
    }

    /// For an operation that can be done late or twice, and that nobody would ask for again.
    pub(super) async fn insist(&self, subject: &impl Subject, op: Op) -> Reply {
        let (bucket, op) = (subject.bucket(), op.about(subject.name()));
        let outcome = self.run::<redis::Value>(bucket, op.clone()).await;
        let owed = &mut *self.maintenance[usize::from(bucket)].owed.borrow_mut();
        owed.extend((outcome.is_err() && owed.len() < OWED_MAX).then_some(op));
        outcome.map(|_| Answer::Done)
    }

    pub(super) async fn tend(self: Rc<Self>, bucket: Bucket) {
        let maintenance = &self.maintenance[usize::from(bucket)];
        loop {
            if self.maintain(bucket, maintenance).await.is_err() {
                sleep(TRY_AGAIN_AFTER).await;
            } else {
                _ = timeout(
                    maintenance.due.get().since(self.clock.now().time).max(SWEEP_PAUSE),
                    maintenance.bell.notified(),
                )
                .await;
            }
        }
    }

    async fn maintain(self: &Rc<Self>, bucket: Bucket, maintenance: &Maintenance) -> Result<(), Refusal> {
        if maintenance.is_in_doubt.take() {
            self.catch_up(bucket, maintenance).await?;
        }
        if maintenance.due.get() <= self.clock.now().time || maintenance.is_in_doubt.get() {
            self.sweep(bucket, maintenance).await?;
        }
        if maintenance.has_outbox.take() {
            self.carry_outbox(bucket).await?;
        }
        Ok(())
    }

    /// A failure puts the bucket in doubt again.
    async fn catch_up(&self, bucket: Bucket, maintenance: &Maintenance) -> Result<(), Refusal> {
        let mut cursor = Some("0".to_owned());
        while let Some(from) = cursor {
            let (next,): (String,) = self.run(bucket, Op::new("recall").arg(from)).await?;
            cursor = Some(next).filter(|next| next != "0");
        }
        let owed = maintenance.owed.take().into_iter().map(|op| self.run::<redis::Value>(bucket, op));
        for outcome in Vec::from_iter(owed) {
            _ = outcome.await;
        }
        maintenance.due.set(Timestamp::default());
        self.rechecks.borrow_mut().insert(bucket);
        self.flush_soon.notify_one();
        Ok(())
    }

    /// Between them the nodes look at each bucket every lease, for what a dead one has left undone.
    async fn sweep(self: &Rc<Self>, bucket: Bucket, maintenance: &Maintenance) -> Result<(), Refusal> {
        let (now, lease, heard) =
            (self.clock.now().time, *self.settings.redis.lease, maintenance.heard.get());
        maintenance.due.set(now + lease.mul_f64(0.5 + fastrand::f64()));
        let (sent, stalled): (u64, Vec<Vec<u8>>) =
            self.run(bucket, Op::new("sweep").bytes(self.living())).await?;
        stalled
            .into_iter()
            .filter_map(|name| Reader::new(name).address())
            .for_each(|address| self.start_fan_out(address));

        let (promised, promised_at) = maintenance.promised.get();
        let is_overdue = now.since(promised_at) >= lease / 2;
        if sent < heard || is_overdue && heard < promised {
            maintenance.heard.set(sent);
            self.doubt(bucket);
        }
        if is_overdue || sent < promised {
            maintenance.promised.set((sent, now));
        }
        Ok(())
    }

    /// A node has died, or this one was taken for dead.
    pub(super) fn sweep_all_soon(&self) {
        (0..=Bucket::MAX).for_each(|bucket| self.expect(bucket, Timestamp::default(), false));
        self.ring_streams();
    }

    /// Has every reader here look at its stream, in case a hint was lost or a dead node's items are free.
    pub(super) fn ring_streams(&self) {
        self.streams_read.take().into_iter().for_each(|stream| self.notify(Notice::Appended(stream)));
    }
}
