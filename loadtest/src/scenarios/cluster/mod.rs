//! `cluster`: pushes across nodes that share a Redis, while a part of that fails.

mod costs;
mod faults;
mod master;

use clap::value_parser;

use self::faults::Fault;
use super::push::Push;
use crate::options::Setup;
use crate::orders::{Dialect, Order};
use crate::pool::Cast;
use crate::redis::{Redis, make_secret};
use crate::report::Report;
use crate::run::{self, Run};
use crate::tally::Count;

/// The settings that the scenario gives its nodes.
const OWN_SETTINGS: [&str; 4] = ["store=", "secrets=", "redis.prefix=", "redis.replicas="];

#[derive(clap::Args)]
pub struct Cluster {
    /// What goes wrong halfway through
    #[arg(long, default_value = "none")]
    fault: Fault,
    /// How many nodes share the Redis
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=64))]
    nodes: u8,
    /// Replicas that must have a message before it is accepted; with 1, a failover may lose none
    #[arg(long, value_name = "0|1", default_value_t = 0, value_parser = value_parser!(u8).range(..=1))]
    replicas: u8,
    #[command(flatten)]
    pub push: Push,
}

impl Cluster {
    pub fn misuse(&self) -> Option<&'static str> {
        let Setup { target, set, dialect, .. } = &self.push.setup;
        if target.is_some() {
            Some("cluster starts its own nodes and Redis; leave out --target")
        } else if set.iter().any(|setting| OWN_SETTINGS.iter().any(|own| setting.starts_with(own))) {
            Some("cluster sets store, secrets, redis.prefix and redis.replicas itself; leave that --set out")
        } else if self.fault == Fault::Node && self.nodes == 1 {
            Some("devices need a node to go to; give --nodes 2 or more")
        } else if self.fault == Fault::Master && dialect.is_some_and(|dialect| dialect != Dialect::Webpush) {
            Some("--fault master counts on each push needing one bucket, as in Web Push; leave out --dialect")
        } else {
            (self.replicas > 0 && !self.fault.promotes_a_replica()).then_some(
                "only a failover's Redis has replicas; give --fault failover, partition or sentinel, or no --replicas",
            )
        }
    }

    pub fn perform(&self) -> Result<Report, String> {
        run::catch_signals();
        let mut setup = self.push.setup.clone();
        let mut redis = Redis::start(self.fault.topology(), &setup.data_dir)?;
        let values = [redis.url(), make_secret()?, "rouse".into(), self.replicas.to_string()];
        setup.set.extend(OWN_SETTINGS.iter().zip(values).map(|(name, value)| format!("{name}{value}")));
        let cast = Cast { nodes: self.nodes, ..Cast::recipients(&setup, self.push.mail) };
        Run::perform("cluster", &setup, cast, |run| {
            match self.fault {
                Fault::None => costs::measure(run, &redis, &self.push)?,
                _ => self.endure(run, &mut redis)?,
            }
            run.phase("checking that every device answers");
            run.call_roll()?;
            match run.status.counts[Count::Dropped] {
                dropped @ 1.. if self.fault != Fault::Node => {
                    Err(format!("{dropped} devices were dropped, though no node died: {}", run.trouble()))
                }
                _ => Ok(()),
            }
        })
    }
}

fn send_away(run: &mut Run, share: f64) -> Result<(), String> {
    // A reset would destroy any acks that a node has yet to read.
    run.call_roll()?;
    run.order(Order::Leave { share, returning: false })?;
    run.until_none("left", |status| status.leaving)
}

fn call_back(run: &mut Run) -> Result<(), String> {
    run.phase("letting the absent devices return");
    run.order(Order::Join)?;
    run.until_signed_in()
}
