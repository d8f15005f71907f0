//! `broadcast`: one message for every device, set beside one ping from each.

use anyhow::{Result, bail};

use crate::control::{Command, Dialect, Operation, Subset};
use crate::options::{MessageOptions, Setup};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::{Count, LatencyKind};

#[derive(clap::Args)]
pub struct Broadcast {
    /// Kill the server as soon as it has accepted the message, and start it again
    #[arg(long, conflicts_with = "target")]
    kill: bool,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Broadcast {
    pub fn usage_error(&self) -> Option<&'static str> {
        let is_other = self.setup.dialect.is_some_and(|dialect| dialect != Dialect::Notify);
        is_other.then_some("only the notification API has URLs that devices share; use --dialect notify")
    }

    pub fn execute(&self) -> Result<Report> {
        let mut workload =
            Workload { dialect: Dialect::Notify, ..Workload::recipients(&self.setup, self.mail) };
        workload.behaviour.shares_url = true;
        Run::execute("broadcast", &self.setup, workload, |run| self.drive(run))
    }

    fn drive(&self, run: &mut Run) -> Result<()> {
        let devices = u64::from(self.setup.devices);
        run.join_and_measure_memory()?;
        // From here on, all the server's work is what is being measured.
        run.command(Command::StopPings)?;
        run.phase("pinging every device");
        let pings = run.ping_all()?;
        let ping = pings.cpu_each(pings.counts[Count::Pongs]);
        run.report.add_cpu("ping", "CPU a ping", ping);

        run.phase("broadcasting");
        run.command(Command::ExpectBroadcast { excluded: Subset::NONE })?;
        let start = run.totals();
        run.command(Command::Broadcast)?;
        run.until_answered(Operation::Push)?;
        if run.status.counts[Count::Refused] + run.status.counts[Count::Unanswered] > 0 {
            bail!("the broadcast was not accepted: {}", run.last_error());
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
            run.ping_all()?;
        } else {
            run.until_quiet()?;
            let copy = run.since(start).cpu_each(devices);
            run.report.add_cpu("device", "CPU a device, with its ack", copy);
            if let Some((copy, ping)) = copy.zip(ping).filter(|(_, ping)| !ping.total().is_zero()) {
                let ratio = copy.total().div_duration_f64(ping.total());
                run.report.add("ratio_to_ping", "As a multiple of a ping", Value::Ratio(ratio));
            }
        }
        run.keep_latencies(&[(LatencyKind::Acceptance, "to_accept"), (LatencyKind::Delivery, "to_deliver")])
    }
}
