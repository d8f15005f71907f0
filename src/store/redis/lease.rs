//! A node's life in the store: it enlists, takes jobs, keeps its lease and its connections, and leaves.

use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::task::{JoinSet, spawn_local, yield_now};
use tokio::time::{sleep, timeout};

use super::connection::Connection;
use super::lanes::Op;
use super::registry::FIRST;
use super::{Bucket, Epoch, Node};
use crate::store::{BucketSet, Job, Notice, Refusal};

/// With this many operations in the lanes, jobs stay in their queue.
const QUEUED_MAX: usize = 8192;
const JOBS_PER_PASS: usize = 64;

pub const SURVEY_EVERY: Duration = Duration::from_secs(1);
const SURVEY_AT_MOST_EVERY: Duration = Duration::from_millis(50);
pub const RENEWALS_A_LEASE: u32 = 5;

impl Node {
    /// From here on operations can be run.
    pub(super) async fn connect(self: &Rc<Self>) -> Result<(), String> {
        self.masters.survey().await?;
        (0..=Bucket::MAX).for_each(|bucket| _ = spawn_local(self.clone().drive(bucket)));
        spawn_local(self.clone().flush());
        Ok(())
    }

    /// Why an operation has failed, in one line.
    pub(super) fn explain(&self, refusal: Refusal) -> String {
        self.call_trouble.take().unwrap_or(refusal.cause().into())
    }

    /// Returns the names of the other nodes.
    pub(super) async fn enlist(self: &Rc<Self>) -> Result<Vec<String>, String> {
        self.connect().await?;
        self.open_store().await?;
        self.begin_run().await?;
        let explain = |refusal| self.explain(refusal);
        let (epoch,): (Epoch,) = self.run(FIRST, Op::new("new_epoch")).await.map_err(explain)?;
        self.epoch.set(epoch);
        let mut subscription = None;
        self.listen(&mut subscription).await?;
        self.renew().await.map_err(explain)?;
        self.await_nodes_with_other_secrets().await.map_err(explain)?;
        (0..=Bucket::MAX).for_each(|bucket| _ = spawn_local(self.clone().tend(bucket)));
        spawn_local(self.clone().keep_connections(subscription));
        spawn_local(self.clone().keep_lease());
        let living = self.living.borrow();
        Ok(living.nodes.iter().filter(|node| node.epoch != epoch).map(|node| node.name.clone()).collect())
    }

    /// Returns once it has been told to stop, and has done every job.
    pub(super) async fn serve_jobs(self: &Rc<Self>) {
        let (jobs, mut serving) = (&self.shared.jobs, JoinSet::new());
        loop {
            let is_stopping = self.is_stopping();
            while serving.try_join_next().is_some() {}
            for job in std::iter::from_fn(|| jobs.pop()).take(JOBS_PER_PASS) {
                serving.spawn_local(self.clone().do_job(job));
            }
            yield_now().await;
            while self.queued.get() >= QUEUED_MAX {
                self.has_room.notified().await;
            }
            if jobs.may_sleep() {
                if is_stopping {
                    break;
                }
                self.shared.bell.notified().await;
            }
            jobs.awake();
        }
        serving.join_all().await;
        let _alone = self.renewing.lock().await;
        _ = self.run::<redis::Value>(FIRST, Op::new("end_lease")).await;
        self.sink.borrow_mut().flush();
    }

    async fn do_job(self: Rc<Self>, Job { request, ticket }: Job) {
        let reply = Box::pin(self.serve(request)).await;
        ticket.into_iter().zip([reply]).for_each(|(ticket, reply)| self.notify(Notice::Reply(ticket, reply)));
    }

    /// Runs after the tasks that were ready before it, so that their notices share a wake-up.
    async fn flush(self: Rc<Self>) {
        loop {
            self.flush_soon.notified().await;
            let rechecks = self.rechecks.take();
            if rechecks != BucketSet::default() {
                self.notify(Notice::RecheckAll(rechecks.into()));
                self.ring_streams();
            }
            self.sink.borrow_mut().flush();
        }
    }

    async fn keep_connections(self: Rc<Self>, mut subscription: Option<Connection>) {
        loop {
            _ = timeout(SURVEY_EVERY, self.survey_soon.notified()).await;
            let before: Vec<_> = (0..=Bucket::MAX).map(|bucket| self.masters.of(bucket)).collect();
            let surveyed = self.masters.survey().await;
            // A failover or a restart may have lost sign-ins, or everything, though no call has failed.
            for (bucket, old) in (0..=Bucket::MAX).zip(before) {
                if self.masters.of(bucket).is_some_and(|new| old.is_none_or(|old| !Rc::ptr_eq(&old, &new))) {
                    self.doubt(bucket);
                    self.suspects_loss.set(true);
                }
            }
            let connected = surveyed.and(self.listen(&mut subscription).await);
            let outcome = match connected {
                Ok(()) => self.check_store().await,
                failed => failed,
            };
            self.set_trouble(outcome.err().or(self.call_trouble.take()));
            sleep(SURVEY_AT_MOST_EVERY).await;
        }
    }

    /// Logs each new cause.
    pub(super) fn set_trouble(&self, trouble: Option<String>) {
        let before = std::mem::replace(&mut *self.shared.trouble.lock(), trouble.clone());
        match trouble {
            _ if trouble == before => {}
            Some(cause) => tracing::error!("{cause}; refusing senders until that is mended"),
            None => tracing::info!("Redis is back"),
        }
    }

    pub(super) fn renewal_interval(&self) -> Duration {
        *self.settings.redis.lease / RENEWALS_A_LEASE
    }

    async fn keep_lease(self: Rc<Self>) {
        let (lease, mut rung_at) = (*self.settings.redis.lease, Instant::now());
        loop {
            _ = timeout(self.renewal_interval(), self.renew_soon.notified()).await;
            if self.renew().await.is_ok() && rung_at.elapsed() >= lease / 2 {
                rung_at = Instant::now();
                self.ring_streams();
            }
        }
    }

    pub(super) fn count_dropped(&self, count: usize) {
        self.counters.monitors.dropped.add(count);
        if self.drops.is_due() {
            tracing::warn!(
                "a monitor has dropped events, past monitor.backlog_size or monitor.backlog_age or with the store \
                 nearly full; /ws/Monitor says which, so connect its consumer"
            );
        }
    }
}
