//! `push`: messages to devices that are connected, and keep pinging.

use std::time::Duration;

use anyhow::Result;
use clap::value_parser;

use crate::control::{Extent, Operation, Pace};
use crate::options::{MessageOptions, Setup, time};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::{IN_FLIGHT, Run};
use crate::tally::{Count, LatencyKind};

#[derive(clap::Args)]
pub struct Push {
    /// How long to push
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    pub duration: Duration,
    /// Pushes a second, each timed from when it was due
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// Find the top rate instead, with so many pushes awaiting their answer at once [default: 256]
    #[arg(long, value_name = "N", conflicts_with = "rate", value_parser = value_parser!(u32).range(1..))]
    in_flight: Option<Option<u32>>,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    pub mail: MessageOptions,
}

impl Push {
    pub fn pace(&self) -> Pace {
        self.in_flight.map_or(Pace::PerSecond(self.rate), |most| Pace::InFlight(most.unwrap_or(IN_FLIGHT)))
    }

    pub fn execute(&self) -> Result<Report> {
        Run::execute("push", &self.setup, Workload::recipients(&self.setup, self.mail), |run| {
            run.join_and_measure_memory()?;
            measure(run, self.pace(), self.duration)?;
            run.phase("checking that every device answers");
            run.ping_all().map(drop)
        })
    }
}

pub fn measure(run: &mut Run, pace: Pace, duration: Duration) -> Result<()> {
    run.phase("pushing");
    let start = run.totals();
    let sending = run.apply(Operation::Push, pace, Extent::Lasting(duration))?;
    run.report.add("accepted", "Pushes accepted", Value::Rate(sending.rate(Count::Accepted)));
    run.drain()?;
    // The last acks, and the flushes that were put off, are part of the cost. Routine pings never end.
    if run.setup.ping_interval.is_zero() {
        run.until_quiet()?;
    }
    let span = run.since(start);
    let (pushes, pongs) = (span.counts[Count::Accepted], span.counts[Count::Pongs]);
    run.report.add_cpu("push", "CPU a push, with its ack", span.cpu_each(pushes));
    if let Some(cores) = sending.cores() {
        run.report.add("cpu_pushing", "CPU while pushing", Value::Cores(cores));
        if pongs > 0 {
            run.report.note(format!("CPU a push includes {} pings in the same time.", Value::Count(pongs)));
        }
    }
    run.keep_latencies(&[
        (LatencyKind::Acceptance, "to_accept"),
        (LatencyKind::Delivery, "to_deliver"),
        (LatencyKind::Pong, "ping"),
    ])
}
