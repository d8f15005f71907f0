//! `reload`: new certificates by SIGHUP, under pushes that never stop.

use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::value_parser;

use crate::control::{Command, Extent, Load, Operation, Pace};
use crate::options::{MessageOptions, Setup, time};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::{Count, LatencyKind};

#[derive(clap::Args)]
pub struct Reload {
    /// How often to change the certificate
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    times: u32,
    /// How long to push before the first change, and after each
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = time)]
    pause: Duration,
    /// Pushes a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Reload {
    pub fn usage_error(&self) -> Option<&'static str> {
        self.setup.target.is_some().then_some("only the run's own server can be reloaded; leave out --target")
    }

    pub fn execute(&self) -> Result<Report> {
        let setup = Setup { tls: true, ..self.setup.clone() };
        Run::execute("reload", &setup, Workload::recipients(&setup, self.mail), |run| self.drive(run))
    }

    fn drive(&self, run: &mut Run) -> Result<()> {
        run.join()?;
        run.phase("pushing before the change");
        let (start, extent) =
            (run.totals(), Extent::Lasting((self.times + 1) * self.pause + self.setup.timeout));
        run.start(Load::new(Operation::Push, Pace::PerSecond(self.rate), extent))?;
        run.hold(self.pause)?;
        run.keep_latencies(&[(LatencyKind::Delivery, "to_deliver_before")])?;

        let longest = run.renew_certificates(self.times, self.pause)?;
        run.report.add("certificates", "New certificates served", Value::Count(self.times.into()));
        run.report.add("renewal", "  the slowest after", Value::Time(longest));
        run.command(Command::Stop)?;
        run.until_answered(Operation::Push)?;
        run.drain()?;
        run.keep_latencies(&[(LatencyKind::Delivery, "to_deliver_during")])?;
        run.phase("checking that every device answers");
        run.ping_all()?;
        match [Count::Dropped, Count::Unanswered].map(|count| run.since(start).counts[count]) {
            [0, 0] => Ok(()),
            [devices, pushes] => {
                Err(anyhow!("{devices} devices and {pushes} pushes lost their socket: {}", run.last_error()))
            }
        }
    }
}
