//! `idle`: what devices cost while all they do is ping.

use std::time::Duration;

use crate::options::{Setup, time};
use crate::pool::Cast;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::Wait;

#[derive(clap::Args)]
pub struct Idle {
    /// How long to hold them
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    duration: Duration,
    #[command(flatten)]
    pub setup: Setup,
}

impl Idle {
    pub fn perform(&self) -> Result<Report, String> {
        Run::perform("idle", &self.setup, Cast::listeners(&self.setup), |run| {
            run.populate()?;
            run.phase("holding");
            let start = run.totals();
            run.hold(self.duration)?;
            if let Some(cores) = run.since(start).cores() {
                run.report.add("cpu_holding", "CPU while holding", Value::Cores(cores));
            }
            run.keep_latencies(&[(Wait::Pong, "ping")])?;
            run.phase("checking that every device answers");
            run.call_roll().map(drop)
        })
    }
}
