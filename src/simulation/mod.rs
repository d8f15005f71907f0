//! The real shards, protocols, store and waker on a fake clock, network, disk and Redis, with clients that check
//! the promises. Everything follows from one seed. `docs/reliability.md` tells what is tried.
//!
//! `SEEDS=7 cargo test --lib simulation` replays a seed with a trace, and `SEEDS=0..5000` tries many.

mod agent;
mod audit;
mod bell;
mod client;
mod device;
mod greedy;
mod host;
mod node;
mod overload;
mod sender;
mod storage;
mod world;

use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use self::audit::{Seen, Totals};
pub use self::client::TLS;
use self::world::{Deployment, World};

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
fn run(world: fn() -> Totals, seed: u64) -> Option<Totals> {
    fastrand::seed(seed);
    std::panic::catch_unwind(world).inspect_err(|_| eprintln!("replay that with SEEDS={seed}")).ok()
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return QUICK_SEEDS };
    let number = |text: &str| text.parse().expect("SEEDS is a number, or a range such as 0..100");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
}

fn run_all(seeds: Range<u64>, world: fn() -> Totals) -> Totals {
    let mut totals = Totals::default();
    let failed: Vec<_> =
        seeds.filter(|seed| run(world, *seed).map(|more| totals.add(&more)).is_none()).take(10).collect();
    println!("{totals}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    totals
}

/// The seeds must meet every kind of fault but those `spared`, which another test's seeds meet.
fn run_storms(world: fn() -> Totals, spared: &[Seen]) {
    let totals = run_all(seeds(), world);
    if seeds().count() >= QUICK_SEEDS.count() {
        let spared = [spared, &[Seen::GreedyRefused, Seen::Bystander, Seen::AgentKilled]].concat();
        assert!(totals.has_every_kind_but(&spared), "the seeds were too gentle");
    }
}

#[test]
fn the_promises_hold_on_one_node() {
    use Seen::*;
    let spared = [Conflict, LostCall, MasterAway, LostWrite, LateHint, LostHint];
    run_storms(|| World::new(Deployment::Single).run(), &spared);
}

#[test]
fn the_promises_hold_in_a_cluster() {
    use Seen::*;
    let spared = [DiskError, TornWrite, Checkpoint, Eviction, SlowDisk, HungDisk];
    run_storms(|| World::new(Deployment::Cluster).run(), &spared);
}

/// Its calm is longer than a storm's, so it has a quarter of the seeds.
#[test]
fn the_client_library_keeps_its_promises_though_it_is_killed() {
    let seeds = seeds().start..seeds().start + seeds().count().div_ceil(4) as u64;
    let totals = run_all(seeds, || {
        World::of_agents(if one_in(3) { Deployment::Cluster } else { Deployment::Single }).run()
    });
    let kinds =
        [Seen::AgentKilled, Seen::Delivered, Seen::Repeated, Seen::Upstream, Seen::Sleep, Seen::Datagram];
    assert!(
        self::seeds().count() < QUICK_SEEDS.count() || kinds.iter().all(|kind| totals.has(*kind)),
        "too gentle"
    );
}

/// A run takes several times as long as a storm, so it has a quarter of the seeds.
#[test]
fn bystanders_are_served_under_overload() {
    let seeds = seeds().start..seeds().start + seeds().count().div_ceil(4) as u64;
    let totals = run_all(seeds, overload::run);
    assert!(
        [Seen::GreedyRefused, Seen::Bystander].into_iter().all(|kind| totals.has(kind)),
        "the seeds were too gentle"
    );
}

/// Each run is a process of its own, since a key or a hasher that is made once would be the same for all in one.
#[test]
fn a_seed_replays_exactly() {
    for test in ["on_one_node", "in_a_cluster"] {
        let totals = |seeds: &str| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args([&format!("the_promises_hold_{test}"), "--nocapture"]).env("SEEDS", seeds);
            let output = String::from_utf8(command.output().unwrap().stdout).unwrap();
            output.lines().find(|line| line.contains(", digest ")).unwrap().to_owned()
        };
        let [first, again, other] = ["1", "1", "2"].map(totals);
        assert_eq!(first, again);
        assert_ne!(first, other);
    }
}
