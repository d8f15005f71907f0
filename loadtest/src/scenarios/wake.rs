//! `wake`: devices sleep, and a push to each makes the server wake it with a datagram.

use crate::fleet::Cast;
use crate::options::{Mail, Setup};
use crate::orders::{Extent, Operation, Order, Pace};
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::{Count, Wait};

#[derive(clap::Args)]
pub struct Wake {
    /// Pushes a second, until each device has had one
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: Mail,
}

impl Wake {
    pub fn misuse(&self) -> Option<&'static str> {
        (!self.setup.is_on_loopback())
            .then_some("devices sleep at loopback addresses; give a --target on loopback")
    }

    pub fn perform(&self) -> Result<Report, String> {
        let mut cast = Cast::recipients(&self.setup, self.mail);
        cast.habits.sleeps = true;
        Run::perform("wake", &self.setup, cast, |run| self.play(run))
    }

    fn play(&self, run: &mut Run) -> Result<(), String> {
        let devices = u64::from(self.setup.devices);
        // A ping would put off a device's sleep.
        run.order(Order::Hush)?;
        run.join()?;
        run.phase("falling asleep");
        run.until_none("been sent to sleep", |status| devices - status.asleep)?;
        if let Some(bytes) = run.weigh()? {
            run.report.add("resident_asleep", "Resident, with all asleep", Value::Bytes(bytes as f64));
        }

        run.phase("waking");
        let start = run.totals();
        run.apply(Operation::Push, Pace::PerSecond(self.rate), Extent::EachDevice(1))?;
        run.until_delivered()?;
        run.report.add("wakeups", "Wake-ups", Value::Rate(run.since(start).rate(Count::Wakeups)));
        run.drain()?;
        run.until_quiet()?;
        let span = run.since(start);
        run.report.add_cpu("wakeup", "CPU from push to ack", span.cpu_each(span.counts[Count::Wakeups]));
        run.keep_latencies(&[
            (Wait::Acceptance, "to_accept"),
            (Wait::Wakeup, "to_datagram"),
            (Wait::Delivery, "to_deliver"),
        ])
    }
}
