//! `reload`: new certificates by SIGHUP, under pushes that never stop.

use std::time::Duration;

use clap::value_parser;

use crate::options::{Mail, Setup, time};
use crate::orders::{Extent, Load, Operation, Order, Pace};
use crate::pool::Cast;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::{Count, Wait};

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
    mail: Mail,
}

impl Reload {
    pub fn misuse(&self) -> Option<&'static str> {
        self.setup.target.as_ref().map(|_| "only the run's own server can be reloaded; leave out --target")
    }

    pub fn perform(&self) -> Result<Report, String> {
        let setup = Setup { tls: true, ..self.setup.clone() };
        Run::perform("reload", &setup, Cast::recipients(&setup, self.mail), |run| self.play(run))
    }

    fn play(&self, run: &mut Run) -> Result<(), String> {
        run.join()?;
        run.phase("pushing before the change");
        let (start, extent) =
            (run.totals(), Extent::Lasting((self.times + 1) * self.pause + self.setup.timeout));
        run.start(Load::new(Operation::Push, Pace::PerSecond(self.rate), extent))?;
        run.hold(self.pause)?;
        run.keep_latencies(&[(Wait::Delivery, "to_deliver_before")])?;

        let longest = run.renew_certificates(self.times, self.pause)?;
        run.report.add("certificates", "New certificates served", Value::Count(self.times.into()));
        run.report.add("renewal", "  the slowest after", Value::Time(longest));
        run.order(Order::Stop)?;
        run.until_answered(Operation::Push)?;
        run.drain()?;
        run.keep_latencies(&[(Wait::Delivery, "to_deliver_during")])?;
        run.phase("checking that every device answers");
        run.call_roll()?;
        match [Count::Dropped, Count::Unanswered].map(|count| run.since(start).counts[count]) {
            [0, 0] => Ok(()),
            [devices, pushes] => {
                Err(format!("{devices} devices and {pushes} pushes lost their socket: {}", run.trouble()))
            }
        }
    }
}
