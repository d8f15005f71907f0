//! The real shards, protocols, store and waker on a fake clock, network and disk, with clients that check
//! the promises. Everything follows from one seed. `docs/reliability.md` tells what is tried.
//!
//! `SEEDS=7 cargo test --lib simulation` replays a seed with a trace, and `SEEDS=0..5000` tries many.

mod audit;
mod client;
mod device;
mod hints;
mod host;
mod node;
mod sender;
mod world;

use std::ops::Range;
use std::time::Duration;

use self::audit::Totals;
use self::world::World;

const QUICK_SEEDS: Range<u64> = 0..40;

/// The time from one step of the world to the next.
const STEP: Duration = Duration::from_millis(10);

/// Whether something that happens about this often does so in this step.
fn every(seconds: f32) -> bool {
    fastrand::f32() * seconds < STEP.as_secs_f32()
}

fn one_in(count: u32) -> bool {
    fastrand::u32(..count) == 0
}

/// Gives nothing if a check has failed, whose panic has then been printed.
fn run(seed: u64) -> Option<Totals> {
    fastrand::seed(seed);
    std::panic::catch_unwind(|| World::new().run())
        .inspect_err(|_| eprintln!("replay that with SEEDS={seed}"))
        .ok()
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return QUICK_SEEDS };
    let number = |text: &str| text.parse().expect("SEEDS is a number, or a range such as 0..100");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
}

#[test]
fn the_promises_hold_whatever_goes_wrong() {
    let mut totals = Totals::default();
    let failed: Vec<_> =
        seeds().filter(|seed| run(*seed).map(|more| totals.add(&more)).is_none()).take(10).collect();
    println!("{totals}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    if seeds().count() >= QUICK_SEEDS.count() {
        assert!(totals.has_every_kind(), "the seeds were too gentle");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let [first, again, other] = [1, 1, 2].map(|seed| run(seed).unwrap());
    assert!(first == again && first != other);
}
