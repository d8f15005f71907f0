//! `cluster`: pushes across nodes that share a Redis, while a part of that fails.

mod costs;
mod faults;
mod master;

use anyhow::{Result, anyhow};
use clap::value_parser;

use self::faults::Fault;
use super::push::Push;
use crate::control::{Command, Dialect};
use crate::options::Setup;
use crate::pool::Workload;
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
    pub fn usage_error(&self) -> Option<&'static str> {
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

    pub fn execute(&self) -> Result<Report> {
        run::catch_signals();
        let mut setup = self.push.setup.clone();
        let mut redis = Redis::start(self.fault.topology(), &setup.data_dir)?;
        let values = [redis.url(), make_secret()?, "rouse".into(), self.replicas.to_string()];
        setup.set.extend(OWN_SETTINGS.iter().zip(values).map(|(name, value)| format!("{name}{value}")));
        let workload = Workload { nodes: self.nodes, ..Workload::recipients(&setup, self.push.mail) };
        Run::execute("cluster", &setup, workload, |run| {
            match self.fault {
                Fault::None => costs::measure(run, &redis, &self.push)?,
                _ => self.push_through_fault(run, &mut redis)?,
            }
            run.phase("checking that every device answers");
            run.ping_all()?;
            match run.status.counts[Count::Dropped] {
                dropped @ 1.. if self.fault != Fault::Node => {
                    Err(anyhow!("{dropped} devices were dropped, though no node died: {}", run.last_error()))
                }
                _ => Ok(()),
            }
        })
    }
}

fn send_away(run: &mut Run, fraction: f64) -> Result<()> {
    // A reset would destroy any acks that a node has yet to read.
    run.ping_all()?;
    run.command(Command::Leave { fraction, returning: false })?;
    run.until_none("left", |status| status.leaving)
}

fn let_absent_return(run: &mut Run) -> Result<()> {
    run.phase("letting the absent devices return");
    run.command(Command::Join)?;
    run.until_signed_in()
}
