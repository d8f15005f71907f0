//! `storm`: many devices drop and return at once, and the rest must not suffer for it.

use std::time::Duration;

use anyhow::Result;

use crate::control::{Command, Extent, Load, Operation, Pace};
use crate::options::{MessageOptions, Setup, fraction};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::LatencyKind;

/// Pushes run alone for this long first, to show what the storm does to them.
const CALM: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Storm {
    /// The share of the devices that drops
    #[arg(long, value_name = "FRACTION", default_value_t = 0.5, value_parser = fraction)]
    share: f64,
    /// Pushes a second to the rest
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Storm {
    pub fn execute(&self) -> Result<Report> {
        Run::execute("storm", &self.setup, Workload::recipients(&self.setup, self.mail), |run| {
            self.drive(run)
        })
    }

    fn drive(&self, run: &mut Run) -> Result<()> {
        let before = run.join_and_measure_memory()?;
        run.phase("pushing before the storm");
        let (pace, extent) = (Pace::PerSecond(self.rate), Extent::Lasting(CALM + 2 * self.setup.timeout));
        run.start(Load { skipped_fraction: self.share, ..Load::new(Operation::Push, pace, extent) })?;
        run.hold(CALM)?;
        run.keep_latencies(&[(LatencyKind::Delivery, "to_deliver_before")])?;

        run.phase("dropping and returning");
        run.take_peak_bytes();
        let start = run.totals();
        run.command(Command::Leave { fraction: self.share, returning: true })?;
        run.until_none("left", |status| status.leaving)?;
        run.until_signed_in()?;
        run.report.add("all_back", "All signed in again after", Value::Time(run.since(start).time));
        run.command(Command::Stop)?;
        run.until_answered(Operation::Push)?;
        run.drain()?;
        run.keep_latencies(&[
            (LatencyKind::Delivery, "to_deliver_during"),
            (LatencyKind::SignIn, "sign_in_again"),
        ])?;

        let peak = run.take_peak_bytes();
        if let Some((before, after)) = before.zip(run.settled_memory()?) {
            run.report.add("resident_storm", "Resident, most in the storm", Value::Bytes(peak as f64));
            run.report.add("resident_after", "Resident, after it", Value::Bytes(after as f64));
            run.report.add(
                "after_to_before",
                "  as a share of before",
                Value::Ratio(after as f64 / before as f64),
            );
        }
        run.phase("checking that every device answers");
        run.ping_all().map(drop)
    }
}
