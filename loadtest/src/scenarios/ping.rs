//! `ping`: the least that the server can do for a frame.

use std::time::Duration;

use crate::options::{Setup, time};
use crate::orders::{Extent, Operation, Order, Pace};
use crate::pool::Cast;
use crate::report::{Report, Value};
use crate::run::{IN_FLIGHT, Run};
use crate::tally::{Count, Wait};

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
    pub fn perform(&self) -> Result<Report, String> {
        Run::perform("ping", &self.setup, Cast::listeners(&self.setup), |run| {
            run.populate()?;
            measure(run, self.in_flight, self.duration)
        })
    }
}

pub fn measure(run: &mut Run, in_flight: u32, duration: Duration) -> Result<(), String> {
    run.phase("pinging");
    run.order(Order::Hush)?;
    let span = run.apply(Operation::Ping, Pace::InFlight(in_flight), Extent::Lasting(duration))?;
    run.report.add("pings", "Pings", Value::Rate(span.rate(Count::Pongs)));
    run.report.add_cpu("ping", "CPU a ping", span.cpu_each(span.counts[Count::Pongs]));
    run.keep_latencies(&[(Wait::Pong, "ping")])
}
