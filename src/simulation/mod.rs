//! Runs the real shards, protocols, store and wake-up logic on a fake clock, network, disk and Redis, with clients that
//! check the server's promises. One seed determines a whole run. `docs/reliability.md` lists the faults and checks.
//!
//! `SEEDS=7 cargo test --lib simulation` replays a seed with a trace, and `SEEDS=0..5000` tries many.

mod audit;
mod client;
mod context;
mod device;
mod greedy;
mod host;
mod library_device;
mod node;
mod overload;
mod random;
mod sender;
mod storage;
mod tls;
mod wake_flag;
mod world;

use std::ops::Range;
use std::process::Command;

use self::audit::{Occurrence, Totals};
use self::random::{DEFAULT_SEEDS, one_in, seeds};
pub use self::tls::TLS;
use self::world::{Deployment, World};

const FAILED_SEEDS_MAX: usize = 10;

/// Runs one seed. Returns `None` if a check failed, after its panic has been printed.
fn run(world: fn() -> Totals, seed: u64) -> Option<Totals> {
    fastrand::seed(seed);
    std::panic::catch_unwind(world).inspect_err(|_| eprintln!("replay that with SEEDS={seed}")).ok()
}

/// The first quarter of the seeds, for tests whose runs are long.
fn quarter_of_seeds() -> Range<u64> {
    let seeds = seeds();
    seeds.start..seeds.start + seeds.count().div_ceil(4) as u64
}

fn run_all(seeds: Range<u64>, world: fn() -> Totals) -> Totals {
    let mut totals = Totals::default();
    let mut failed = Vec::new();
    for seed in seeds {
        match run(world, seed) {
            Some(more) => totals.add(&more),
            None => failed.push(seed),
        }
        if failed.len() == FAILED_SEEDS_MAX {
            break;
        }
    }
    println!("{totals}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    totals
}

/// Together the seeds must produce every kind of [`Occurrence`] except the `exempt` ones, which other tests cover.
fn run_with_faults(world: fn() -> Totals, exempt: &[Occurrence]) {
    let totals = run_all(seeds(), world);
    if seeds().count() >= DEFAULT_SEEDS.count() {
        let exempt =
            [exempt, &[Occurrence::GreedyRefused, Occurrence::Bystander, Occurrence::AgentKilled]].concat();
        assert!(totals.has_every_kind_except(&exempt), "the seeds were too gentle");
    }
}

#[test]
fn the_promises_hold_on_one_node() {
    use Occurrence::*;
    let exempt = [Conflict, LostCall, MasterAway, LostWrite, LateHint, LostHint];
    run_with_faults(|| World::new(Deployment::Single).run(), &exempt);
}

#[test]
fn the_promises_hold_in_a_cluster() {
    use Occurrence::*;
    let exempt = [DiskError, TornWrite, Checkpoint, Eviction, SlowDisk, HungDisk];
    run_with_faults(|| World::new(Deployment::Cluster).run(), &exempt);
}

/// The library's back-off makes a run take longer to settle, so this runs a quarter of the seeds.
#[test]
fn the_client_library_keeps_its_promises_though_it_is_killed() {
    let totals = run_all(quarter_of_seeds(), || {
        World::with_library_devices(if one_in(3) { Deployment::Cluster } else { Deployment::Single }).run()
    });
    let kinds = [
        Occurrence::AgentKilled,
        Occurrence::Delivered,
        Occurrence::Repeated,
        Occurrence::Upstream,
        Occurrence::Sleep,
        Occurrence::Datagram,
    ];
    assert!(
        seeds().count() < DEFAULT_SEEDS.count() || kinds.iter().all(|kind| totals.has(*kind)),
        "too gentle"
    );
}

/// A run takes several times as long as those with random faults, so this runs a quarter of the seeds.
#[test]
fn bystanders_are_served_under_overload() {
    let totals = run_all(quarter_of_seeds(), overload::run);
    assert!(
        [Occurrence::GreedyRefused, Occurrence::Bystander].into_iter().all(|kind| totals.has(kind)),
        "the seeds were too gentle"
    );
}

/// Each run has its own process. Within one process, a random key or hasher that is made once would go unnoticed.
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
