//! The loop of a thread that runs shards, and its part of the embedded store.
//!
//! A thread usually has one shard. A host with a low limit on open files needs more shards than it has cores, and
//! a thread for each would spend most of its time being woken and switched to. So those take turns.

use std::io;
use std::time::{Duration, Instant};

use super::Shard;
use crate::io::{Bell, Driver, Lookout, host};
use crate::model::Clock;
use crate::store::embedded;

/// Enough for a request to be noticed, read and answered before the next shard's turn.
const PASSES_PER_TURN: usize = 4;

/// After so many events at once, more are likely to be waiting.
const BUSY_EVENTS: usize = 12;

/// How often drivers that are polled are looked at, and for how long after their last event. Waking for each event
/// would cost more than most events do.
const POLL_EVERY: Duration = Duration::from_millis(1);
const POLL_FOR: Duration = Duration::from_millis(200);

/// Free memory is given back this long after any work.
const TRIM_AFTER: Duration = Duration::from_secs(2);

pub struct StoreWorker {
    pub worker: embedded::Worker,
    /// Rings when it has work. On a thread with one shard, this is that shard's.
    pub bell: Bell,
}

/// Runs only the store until something `is_ready`, which rings the bell. The links need it before there are shards.
pub fn run_store_until<T>(
    store: &mut StoreWorker,
    clock: &Clock,
    mut is_ready: impl FnMut() -> Option<T>,
) -> io::Result<T> {
    let mut lookout = Lookout::new(&[store.bell.descriptor()])?;
    loop {
        if let Some(ready) = is_ready() {
            return Ok(ready);
        }
        store.worker.pass(clock.now(), false);
        lookout.wait(store.worker.rest(|due| clock.until(due)))?.for_each(drop);
    }
}

/// Runs until the process ends. It returns only if the kernel refuses to go on.
pub fn run<D: Driver>(mut shards: Vec<Shard<D>>, mut store: Option<StoreWorker>) -> io::Result<()> {
    let clock = shards[0].cx.node.clock.clone();
    let descriptors = shards.iter().map(|shard| shard.driver.descriptor());
    let descriptors = Vec::from_iter(descriptors.chain(store.iter().map(|store| store.bell.descriptor())));
    let mut lookout = (shards.len() > 1).then(|| Lookout::new(&descriptors)).transpose()?;
    let is_in_company = lookout.is_some();
    // When each shard's next turn is, if no event comes first.
    let mut turns = vec![Some(Instant::now()); shards.len()];
    let mut trim_at = None;
    let (is_polled, mut poll_until) = (shards[0].driver.is_polled(), Instant::now());
    if let Some(store) = &mut store {
        store.worker.run();
    }
    loop {
        let now = Instant::now();
        if trim_at.take_if(|at| *at <= now).is_some() {
            shards.iter_mut().for_each(Shard::shrink);
            host::trim_memory();
        }
        // Says how many events there were.
        let mut take_turns = |is_due: &dyn Fn(&Shard<D>, Option<Instant>) -> bool, has_waited| {
            let mut events = 0;
            for (shard, turn) in
                shards.iter_mut().zip(&mut turns).filter(|(shard, turn)| is_due(shard, **turn))
            {
                *turn =
                    take_turn(shard, &clock, is_in_company, has_waited)?.map(|rest| Instant::now() + rest);
                events += std::mem::take(&mut shard.events_taken);
                if std::mem::take(&mut shard.has_settled) {
                    trim_at.get_or_insert(now + TRIM_AFTER);
                }
            }
            io::Result::Ok(events)
        };
        store.iter().for_each(|store| store.worker.awake());
        let events = take_turns(&|_, turn| turn.is_some_and(|at| at <= now), true)?;
        let mut store_rest = None;
        if let Some(StoreWorker { worker, .. }) = &mut store {
            let has_freed_memory = worker.pass(clock.now(), events >= BUSY_EVENTS);
            // What it has for this thread's devices goes out before the thread waits.
            take_turns(&|shard, _| shard.inbox.depth() > 0, false)?;
            if has_freed_memory {
                trim_at = Some(now);
            }
            store_rest = worker.rest(|due| clock.until(due));
        }

        let next_turn = turns.iter().chain([&trim_at]).flatten().min();
        let timeout = next_turn
            .map(|at| at.saturating_duration_since(Instant::now()))
            .into_iter()
            .chain(store_rest)
            .min();
        if is_polled && events > 0 {
            poll_until = now + POLL_FOR;
        }
        match &mut lookout {
            _ if now < poll_until => {
                std::thread::sleep(
                    POLL_EVERY.saturating_sub(now.elapsed()).min(timeout.unwrap_or(POLL_EVERY)),
                );
                for (shard, turn) in shards.iter_mut().zip(&mut turns) {
                    if shard.driver.submit()?.is_some() || shard.inbox.depth() > 0 {
                        *turn = Some(now);
                    }
                }
            }
            Some(lookout) => {
                for ready in lookout.wait(timeout)?.filter(|ready| *ready < shards.len()) {
                    turns[ready] = Some(now);
                }
            }
            None => {
                shards[0].driver.wait(timeout)?;
                turns[0] = Some(now);
            }
        }
    }
}

/// Says how long the shard may then rest. One that is alone submits its operations as it waits.
fn take_turn<D: Driver>(
    shard: &mut Shard<D>,
    clock: &Clock,
    is_in_company: bool,
    has_waited: bool,
) -> io::Result<Option<Duration>> {
    let until = |due| clock.until(due);
    shard.inbox.awake();
    if !is_in_company {
        let is_behind = shard.pass(clock.now(), has_waited)?;
        return Ok(if is_behind { Some(Duration::ZERO) } else { shard.rest(until) });
    }
    shard.driver.submit()?;
    for _ in 0..PASSES_PER_TURN {
        let is_behind = shard.pass(clock.now(), true)?;
        let look_again = shard.driver.submit()?;
        if !is_behind && look_again != Some(Duration::ZERO) {
            return Ok(shard.rest(until).into_iter().chain(look_again).min());
        }
    }
    Ok(Some(Duration::ZERO))
}
