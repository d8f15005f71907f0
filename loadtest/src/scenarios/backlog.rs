//! `backlog`: how fast mail is stored for absent devices, round after round, beside the rate for present ones.

use std::time::Duration;

use anyhow::Result;
use clap::value_parser;

use crate::control::{Command, Extent, Operation, Pace};
use crate::options::{MessageOptions, Setup, time};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::{IN_FLIGHT, Run};
use crate::tally::{Count, LatencyKind};

#[derive(clap::Args)]
pub struct Backlog {
    /// Messages for each device in each round
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    messages: u32,
    /// How many times the devices leave, are sent to, and return
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long they stay away once their mail is stored
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    absence: Duration,
    /// Pushes that await their answer at once
    #[arg(long, value_name = "N", default_value_t = IN_FLIGHT, value_parser = value_parser!(u32).range(1..))]
    in_flight: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Backlog {
    pub fn execute(&self) -> Result<Report> {
        Run::execute("backlog", &self.setup, Workload::recipients(&self.setup, self.mail), |run| {
            run.join_and_measure_memory()?;
            run.phase("pushing to present devices");
            let live = self.push(run)?;
            run.drain()?;
            run.report.add("live", "Accepted for present devices", Value::Rate(live));
            run.keep_latencies(&[(LatencyKind::Acceptance, "to_accept_live")])?;

            let rates =
                (1..=self.rounds).map(|round| self.round(run, round)).collect::<Result<Vec<_>, _>>()?;
            let slowest = rates.iter().copied().fold(f64::INFINITY, f64::min);
            run.report.add(
                "slowest_to_live",
                "Slowest round, as a share of live",
                Value::Ratio(slowest / live),
            );
            if let [first, .., last] = rates[..] {
                run.report.add(
                    "last_to_first",
                    "Last round, as a share of the first",
                    Value::Ratio(last / first),
                );
            }
            run.keep_latencies(&[(LatencyKind::Acceptance, "to_accept_absent")])
        })
    }

    /// Returns the rate at which mail was stored.
    fn round(&self, run: &mut Run, round: u32) -> Result<f64> {
        // A reset would destroy any acks that the server has yet to read.
        run.ping_all()?;
        run.command(Command::Leave { fraction: 1.0, returning: false })?;
        run.until_none("left", |status| status.leaving)?;
        run.until_quiet()?;

        run.phase(&format!("round {round}: pushing to absent devices"));
        let written_before = run.written_bytes();
        let stored = self.push(run)?;
        run.report.add(
            &format!("round_{round}_stored"),
            &format!("Round {round}: stored"),
            Value::Rate(stored),
        );
        run.hold(self.absence)?;
        run.until_quiet()?;
        if let Some((after, before)) = run.written_bytes().zip(written_before) {
            let each = (after - before) as f64 / (f64::from(self.setup.devices) * f64::from(self.messages));
            run.report.add(
                &format!("round_{round}_written"),
                "  written to disk, a message",
                Value::Bytes(each),
            );
        }

        run.phase(&format!("round {round}: draining"));
        let start = run.totals();
        run.command(Command::Join)?;
        run.until_signed_in()?;
        run.drain()?;
        let drained = Value::Rate(run.since(start).rate(Count::Delivered));
        run.report.add(&format!("round_{round}_drained"), "  drained, with the sign-ins", drained);
        Ok(stored)
    }

    fn push(&self, run: &mut Run) -> Result<f64> {
        let span =
            run.apply(Operation::Push, Pace::InFlight(self.in_flight), Extent::EachDevice(self.messages))?;
        Ok(span.rate(Count::Accepted))
    }
}
