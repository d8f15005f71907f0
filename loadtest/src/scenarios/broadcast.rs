//! `broadcast`: one message for every device, set beside one ping from each.

use crate::options::{Mail, Setup};
use crate::orders::{Dialect, Operation, Order, Subset};
use crate::pool::Cast;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::{Count, Wait};

#[derive(clap::Args)]
pub struct Broadcast {
    /// Kill the server as soon as it has accepted the message, and start it again
    #[arg(long, conflicts_with = "target")]
    kill: bool,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: Mail,
}

impl Broadcast {
    pub fn misuse(&self) -> Option<&'static str> {
        let is_other = self.setup.dialect.is_some_and(|dialect| dialect != Dialect::Notify);
        is_other.then_some("only the notification API has URLs that devices share; use --dialect notify")
    }

    pub fn perform(&self) -> Result<Report, String> {
        let mut cast = Cast { dialect: Dialect::Notify, ..Cast::recipients(&self.setup, self.mail) };
        cast.habits.shares_url = true;
        Run::perform("broadcast", &self.setup, cast, |run| self.play(run))
    }

    fn play(&self, run: &mut Run) -> Result<(), String> {
        let devices = u64::from(self.setup.devices);
        run.populate()?;
        // From here on, all the server's work is what is being measured.
        run.order(Order::Hush)?;
        run.phase("pinging every device");
        let pings = run.call_roll()?;
        let ping = pings.cpu_each(pings.counts[Count::Pongs]);
        run.report.add_cpu("ping", "CPU a ping", ping);

        run.phase("broadcasting");
        run.order(Order::Expect { recalled: Subset::NONE })?;
        let start = run.totals();
        run.order(Order::Broadcast)?;
        run.until_answered(Operation::Push)?;
        if run.status.counts[Count::Refused] + run.status.counts[Count::Unanswered] > 0 {
            return Err(format!("the broadcast was not accepted: {}", run.trouble()));
        }
        if self.kill {
            let reached = run.status.counts[Count::Delivered];
            run.crash_server()?;
            run.report.add("reached_before_kill", "Reached before the kill", Value::Count(reached));
        }
        run.until_delivered()?;
        run.report.add("all_reached", "All reached after", Value::Time(run.since(start).time));
        run.drain()?;
        if self.kill {
            run.call_roll()?;
        } else {
            run.until_quiet()?;
            let copy = run.since(start).cpu_each(devices);
            run.report.add_cpu("device", "CPU a device, with its ack", copy);
            if let Some((copy, ping)) = copy.zip(ping).filter(|(_, ping)| !ping.total().is_zero()) {
                let ratio = copy.total().div_duration_f64(ping.total());
                run.report.add("ratio_to_ping", "As a multiple of a ping", Value::Ratio(ratio));
            }
        }
        run.keep_latencies(&[(Wait::Acceptance, "to_accept"), (Wait::Delivery, "to_deliver")])
    }
}
