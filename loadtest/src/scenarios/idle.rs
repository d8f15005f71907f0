//! `idle`: what devices cost while all they do is ping.

use std::time::Duration;

use anyhow::Result;

use crate::control::Dialect;
use crate::options::{Setup, time};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::LatencyKind;

#[derive(clap::Args)]
pub struct Idle {
    /// How long to hold them
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    duration: Duration,
    /// Each holds a long poll, in place of a WebSocket
    #[arg(long, conflicts_with_all = ["dialect", "subscriptions", "ping_interval", "named", "target"])]
    poll: bool,
    #[command(flatten)]
    pub setup: Setup,
}

impl Idle {
    pub fn execute(&self) -> Result<Report> {
        let mut setup = self.setup.clone();
        if self.poll {
            (setup.dialect, setup.ping_interval) = (Some(Dialect::Notify), Duration::ZERO);
            setup.set.push("limits.poll_wait=1d".into());
        }
        let mut workload = Workload::idle(&setup);
        workload.behaviour.polls = self.poll;
        Run::execute("idle", &setup, workload, |run| {
            if self.poll {
                run.measure_memory_around(|run| run.join().and_then(|()| await_polls(run)))?;
            } else {
                run.join_and_measure_memory()?;
            }
            run.phase("holding");
            let start = run.totals();
            run.hold(self.duration)?;
            if let Some(cores) = run.since(start).cores() {
                run.report.add("cpu_holding", "CPU while holding", Value::Cores(cores));
            }
            if self.poll {
                return await_polls(run);
            }
            run.keep_latencies(&[(LatencyKind::Pong, "ping")])?;
            run.phase("checking that every device answers");
            run.ping_all().map(drop)
        })
    }
}

/// A device cannot tell that its long poll is waiting, so this asks the server how many it holds.
fn await_polls(run: &mut Run) -> Result<()> {
    run.until_equal("the waiting polls", &Some(run.setup.devices), connected_devices)
}

fn connected_devices(run: &Run) -> Result<Option<u32>> {
    let metrics = run.admin()?.call("GET", "/metrics", "")?.body;
    let metrics = String::from_utf8_lossy(&metrics);
    Ok(metrics.lines().find_map(|line| line.strip_prefix("rouse_devices_connected ")?.parse().ok()))
}
