//! `restart`: SIGTERM and a new server, under pushes that never stop.

use std::time::Duration;

use anyhow::Result;

use crate::control::{Command, Extent, Load, Operation, Pace};
use crate::options::{MessageOptions, Setup, time};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::Count;

/// The fraction of the devices that is away until after the restart, so that there is mail for it to keep.
const AWAY: f64 = 0.25;

#[derive(clap::Args)]
pub struct Restart {
    /// The server's drain.spread
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = time)]
    spread: Duration,
    /// How long to push before the drain, and again once all are back
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = time)]
    duration: Duration,
    /// Pushes a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Restart {
    pub fn usage_error(&self) -> Option<&'static str> {
        self.setup
            .target
            .is_some()
            .then_some("only the run's own server can be restarted; leave out --target")
    }

    pub fn execute(&self) -> Result<Report> {
        let mut setup = self.setup.clone();
        // There is no load balancer to wait for. This setting goes first, so that --set can override it.
        setup.set.insert(0, "drain.delay=0".into());
        setup.set.push(format!("drain.spread={}", self.spread.as_secs_f64()));
        Run::execute("restart", &setup, Workload::recipients(&setup, self.mail), |run| self.drive(run))
    }

    fn drive(&self, run: &mut Run) -> Result<()> {
        run.join()?;
        run.command(Command::Leave { fraction: AWAY, returning: false })?;
        run.until_none("left", |status| status.leaving)?;
        run.phase("pushing before the drain");
        let (pace, extent) =
            (Pace::PerSecond(self.rate), Extent::Lasting(2 * self.duration + 3 * self.setup.timeout));
        run.start(Load::new(Operation::Push, pace, extent))?;
        run.hold(self.duration)?;

        let drained_in = run.drain_server()?;
        run.report.add("drain", "Exited with 0 after", Value::Time(drained_in));
        run.command(Command::Report)?;
        run.report.add(
            "carried_over",
            "Accepted, and waiting at the restart",
            Value::Count(run.status.undelivered),
        );
        // A device that has yet to notice still counts as signed in.
        run.until_none("seen their socket close", |status| status.signed_in)?;
        let start = run.totals();
        run.restart_server()?;
        run.command(Command::Join)?;
        run.until_signed_in()?;
        run.report.add("all_back", "All signed in again after", Value::Time(run.since(start).time));

        run.phase("pushing after the restart");
        run.hold(self.duration)?;
        run.command(Command::Stop)?;
        run.until_answered(Operation::Push)?;
        run.report.add(
            "accepted_after",
            "Accepted by the new server",
            Value::Count(run.since(start).counts[Count::Accepted]),
        );
        run.report.note("Pushes that found no server listening count as unanswered, and are not sent again.");
        run.drain()?;
        run.phase("checking that every device answers");
        run.ping_all().map(drop)
    }
}
