//! The shards of one thread, and that thread's loop.
//!
//! A crew is usually one shard. A host with a low limit on open files needs more shards than it has cores, and
//! a thread for each would spend most of its time being woken and switched to. So there is a thread a core at
//! most, and its shards take turns.

use std::io;
use std::time::{Duration, Instant};

use super::Shard;
use crate::io::{Driver, Lookout, host};
use crate::model::Clock;

/// Enough for a request to be noticed, read and answered before the next shard's turn.
const PASSES_PER_TURN: usize = 4;

/// Free memory is given back this long after any work.
const TRIM_AFTER: Duration = Duration::from_secs(2);

/// Runs until the process ends. It returns only if the kernel refuses to go on.
pub fn run<D: Driver>(mut shards: Vec<Shard<D>>) -> io::Result<()> {
    let clock = shards[0].cx.node.clock.clone();
    let descriptors = shards.iter().map(|shard| shard.driver.descriptor());
    let mut lookout = (shards.len() > 1).then(|| Lookout::new(descriptors)).transpose()?;
    // When each shard's next turn is, if no event comes first.
    let mut turns = vec![Some(Instant::now()); shards.len()];
    let mut trim_at = None;
    loop {
        let now = Instant::now();
        if trim_at.take_if(|at| *at <= now).is_some() {
            shards.iter_mut().for_each(Shard::shrink);
            host::trim_memory();
        }
        for (shard, turn) in shards.iter_mut().zip(&mut turns) {
            if turn.is_some_and(|at| at <= now) {
                *turn = take_turn(shard, &clock, lookout.is_some())?.map(|rest| Instant::now() + rest);
                if std::mem::take(&mut shard.has_settled) {
                    trim_at.get_or_insert(now + TRIM_AFTER);
                }
            }
        }
        let timeout = turns
            .iter()
            .chain([&trim_at])
            .flatten()
            .min()
            .map(|at| at.saturating_duration_since(Instant::now()));
        match &mut lookout {
            Some(lookout) => lookout.wait(timeout)?.for_each(|ready| turns[ready] = Some(now)),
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
) -> io::Result<Option<Duration>> {
    let until = |due| clock.until(due);
    shard.inbox.awake();
    if !is_in_company {
        return Ok(if shard.pass(clock.now())? { Some(Duration::ZERO) } else { shard.rest(until) });
    }
    shard.driver.submit()?;
    for _ in 0..PASSES_PER_TURN {
        let is_behind = shard.pass(clock.now())?;
        let look_again = shard.driver.submit()?;
        if !is_behind && look_again != Some(Duration::ZERO) {
            return Ok(shard.rest(until).into_iter().chain(look_again).min());
        }
    }
    Ok(Some(Duration::ZERO))
}
