//! `ping`: the least that the server can do for a frame.

use std::time::Duration;

use anyhow::Result;

use crate::control::{Command, Extent, Operation, Pace};
use crate::options::{Setup, time};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::{IN_FLIGHT, Run};
use crate::tally::{Count, LatencyKind};

#[derive(clap::Args)]
pub struct Ping {
    /// How long to ping
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    duration: Duration,
    /// Pings that await their answer at once
    #[arg(long, value_name = "N", default_value_t = IN_FLIGHT, value_parser = clap::value_parser!(u32).range(1..))]
    in_flight: u32,
    #[command(flatten)]
    pub setup: Setup,
}

impl Ping {
    pub fn execute(&self) -> Result<Report> {
        Run::execute("ping", &self.setup, Workload::idle(&self.setup), |run| {
            run.join_and_measure_memory()?;
            measure(run, self.in_flight, self.duration)
        })
    }
}

pub fn measure(run: &mut Run, in_flight: u32, duration: Duration) -> Result<()> {
    run.phase("pinging");
    run.command(Command::StopPings)?;
    let span = run.apply(Operation::Ping, Pace::InFlight(in_flight), Extent::Lasting(duration))?;
    run.report.add("pings", "Pings", Value::Rate(span.rate(Count::Pongs)));
    run.report.add_cpu("ping", "CPU a ping", span.cpu_each(span.counts[Count::Pongs]));
    run.keep_latencies(&[(LatencyKind::Pong, "ping")])
}
