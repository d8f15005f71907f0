//! The loop of a thread that runs shards, and its partition of the embedded store.
//!
//! A thread usually has one shard. A host with a low limit on open files needs more shards than it has cores, and
//! a thread for each would spend most of its time being woken and switched to. So those share a thread.

use std::io;
use std::time::{Duration, Instant};

use super::Shard;
use crate::io::{Driver, Poller, Waker, host};
use crate::model::Clock;
use crate::store::embedded;

/// How many passes in a row a shard gets on a shared thread: enough for a request to be noticed, read and answered.
const PASSES_IN_A_ROW: usize = 4;

/// After so many events at once, more are likely to be waiting.
const BUSY_EVENTS: usize = 12;

/// How often a thread checks drivers that are polled, and for how long after their last event. Waking for each event
/// would cost more than most events do.
const POLL_EVERY: Duration = Duration::from_millis(1);
const POLL_FOR: Duration = Duration::from_millis(200);

/// Free memory is given back to the system this long after any work.
const TRIM_AFTER: Duration = Duration::from_secs(2);

/// A thread's partition of the embedded store.
pub struct StoreWorker {
    pub worker: embedded::Worker,
    /// Woken when the partition has work. On a thread with one shard, this is that shard's waker.
    pub waker: Waker,
}

/// Runs only the store, which the links need before there are shards, until `is_ready` returns a value. Whoever makes
/// it do so must also wake the store's waker.
pub fn run_store_until<T>(
    store: &mut StoreWorker,
    clock: &Clock,
    mut is_ready: impl FnMut() -> Option<T>,
) -> io::Result<T> {
    let mut poller = Poller::new(&[store.waker.descriptor()])?;
    loop {
        if let Some(ready) = is_ready() {
            return Ok(ready);
        }
        store.worker.pass(clock.now(), false);
        poller.wait(store.worker.prepare_to_sleep(|due| clock.until(due)))?;
    }
}

/// Runs until the process ends. It returns only if the kernel refuses to go on.
pub fn run<D: Driver>(shards: Vec<Shard<D>>, mut store: Option<StoreWorker>) -> io::Result<()> {
    let clock = shards[0].cx.node.clock.clone();
    let mut thread = ShardThread::new(shards, store.as_ref())?;
    if let Some(store) = &mut store {
        store.worker.start_background_work();
    }
    loop {
        let now = Instant::now();
        thread.trim_memory_if_due(now);
        if let Some(store) = &store {
            store.worker.awake();
        }
        let events = thread.run_due_shards(&clock, now)?;
        let mut store_timeout = None;
        if let Some(StoreWorker { worker, .. }) = &mut store {
            let has_freed_memory = worker.pass(clock.now(), events >= BUSY_EVENTS);
            // What the store has for this thread's connections goes out before the thread waits.
            thread.run_shards_with_messages(&clock, now)?;
            if has_freed_memory {
                thread.trim_at = Some(now);
            }
            store_timeout = worker.prepare_to_sleep(|due| clock.until(due));
        }
        if events > 0 && thread.is_polled {
            thread.poll_until = now + POLL_FOR;
        }
        thread.wait(now, store_timeout)?;
    }
}

struct ShardThread<D> {
    shards: Vec<Shard<D>>,
    /// When each shard must next run, if no event comes first.
    due_at: Vec<Option<Instant>>,
    /// `None` for a single shard, which waits in its own driver.
    poller: Option<Poller>,
    /// See [`Driver::is_polled`].
    is_polled: bool,
    poll_until: Instant,
    trim_at: Option<Instant>,
}

impl<D: Driver> ShardThread<D> {
    fn new(shards: Vec<Shard<D>>, store: Option<&StoreWorker>) -> io::Result<Self> {
        let mut descriptors = Vec::from_iter(shards.iter().map(|shard| shard.driver.descriptor()));
        if let Some(store) = store {
            descriptors.push(store.waker.descriptor());
        }
        let now = Instant::now();
        Ok(Self {
            due_at: vec![Some(now); shards.len()],
            poller: if shards.len() > 1 { Some(Poller::new(&descriptors)?) } else { None },
            is_polled: shards[0].driver.is_polled(),
            poll_until: now,
            trim_at: None,
            shards,
        })
    }

    fn trim_memory_if_due(&mut self, now: Instant) {
        if self.trim_at.take_if(|at| *at <= now).is_some() {
            for shard in &mut self.shards {
                shard.shrink();
            }
            host::trim_memory();
        }
    }

    /// Comes right after a wait. Returns how many events there were.
    fn run_due_shards(&mut self, clock: &Clock, now: Instant) -> io::Result<usize> {
        let mut events = 0;
        for index in 0..self.shards.len() {
            if self.due_at[index].is_some_and(|at| at <= now) {
                events += self.run_shard(index, clock, now, true)?;
            }
        }
        Ok(events)
    }

    fn run_shards_with_messages(&mut self, clock: &Clock, now: Instant) -> io::Result<()> {
        for index in 0..self.shards.len() {
            if self.shards[index].inbox.depth() > 0 {
                self.run_shard(index, clock, now, false)?;
            }
        }
        Ok(())
    }

    /// Returns how many events the shard took.
    fn run_shard(
        &mut self,
        index: usize,
        clock: &Clock,
        now: Instant,
        follows_wait: bool,
    ) -> io::Result<usize> {
        let shard = &mut self.shards[index];
        shard.inbox.awake();
        let timeout = match self.poller {
            None => run_alone(shard, clock, follows_wait)?,
            Some(_) => run_among_others(shard, clock)?,
        };
        self.due_at[index] = timeout.map(|timeout| Instant::now() + timeout);
        if std::mem::take(&mut shard.may_have_freed_memory) {
            self.trim_at.get_or_insert(now + TRIM_AFTER);
        }
        Ok(std::mem::take(&mut shard.events_taken))
    }

    /// Waits until there is something to do, and makes the shards that have it due. `now` is when this round began.
    fn wait(&mut self, now: Instant, store_timeout: Option<Duration>) -> io::Result<()> {
        let next_due = self.due_at.iter().chain([&self.trim_at]).flatten().min();
        let timeout = shorter(next_due.map(|at| at.saturating_duration_since(Instant::now())), store_timeout);
        if now < self.poll_until {
            std::thread::sleep(POLL_EVERY.saturating_sub(now.elapsed()).min(timeout.unwrap_or(POLL_EVERY)));
            for (shard, due_at) in self.shards.iter_mut().zip(&mut self.due_at) {
                if shard.driver.submit()?.is_some() || shard.inbox.depth() > 0 {
                    *due_at = Some(now);
                }
            }
        } else if let Some(poller) = &mut self.poller {
            poller.wait(timeout)?;
            // The index after the last shard's is the store's, which runs in every round.
            for index in poller.ready().filter(|index| *index < self.shards.len()) {
                self.due_at[index] = Some(now);
            }
        } else {
            self.shards[0].driver.wait(timeout)?;
            self.due_at[0] = Some(now);
        }
        Ok(())
    }
}

/// Runs a thread's only shard, whose operations are submitted by the wait that follows. Returns how long it may sleep.
fn run_alone<D: Driver>(
    shard: &mut Shard<D>,
    clock: &Clock,
    follows_wait: bool,
) -> io::Result<Option<Duration>> {
    let has_more = shard.pass(clock.now(), follows_wait)?;
    Ok(if has_more { Some(Duration::ZERO) } else { shard.prepare_to_sleep(|due| clock.until(due)) })
}

/// Runs one of a thread's several shards, which must submit its own operations. Returns how long it may sleep.
fn run_among_others<D: Driver>(shard: &mut Shard<D>, clock: &Clock) -> io::Result<Option<Duration>> {
    shard.driver.submit()?;
    for _ in 0..PASSES_IN_A_ROW {
        let has_more = shard.pass(clock.now(), true)?;
        let driver_timeout = shard.driver.submit()?;
        if !has_more && driver_timeout != Some(Duration::ZERO) {
            return Ok(shorter(shard.prepare_to_sleep(|due| clock.until(due)), driver_timeout));
        }
    }
    Ok(Some(Duration::ZERO))
}

/// The shorter of two timeouts, where `None` is for ever.
fn shorter(first: Option<Duration>, second: Option<Duration>) -> Option<Duration> {
    first.into_iter().chain(second).min()
}
