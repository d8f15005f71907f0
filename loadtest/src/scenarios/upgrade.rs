//! `upgrade`: handovers to a new process by SIGUSR2, under pushes that never stop.

use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::value_parser;

use crate::control::{Command, Extent, Load, Operation, Pace, Selection};
use crate::options::{MessageOptions, Setup, fraction, time};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::{Run, Upgraded};
use crate::tally::{Count, LatencyKind};

#[derive(clap::Args)]
pub struct Upgrade {
    /// How often to upgrade
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=1000))]
    times: u32,
    /// How long to push before the first upgrade, and after each
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    interval: Duration,
    /// Pushes a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// The least share of the devices that is on TLS; --tls puts all of them there
    #[arg(long, value_name = "FRACTION", default_value_t = 0.1, value_parser = fraction, conflicts_with = "tls")]
    tls_share: f64,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Upgrade {
    pub fn usage_error(&self) -> Option<&'static str> {
        self.setup.target.is_some().then_some("only the run's own server can be upgraded; leave out --target")
    }

    pub fn execute(&self) -> Result<Report> {
        let mut setup = self.setup.clone();
        if !setup.tls && self.tls_share > 0.0 {
            setup.tls = true;
            setup.tls_devices_min = Some((f64::from(setup.devices) * self.tls_share).ceil() as u32);
        }
        Run::execute("upgrade", &setup, Workload::recipients(&setup, self.mail), |run| self.drive(run))
    }

    fn drive(&self, run: &mut Run) -> Result<()> {
        run.join_and_measure_memory()?;
        run.phase("pushing before the upgrade");
        let (start, extent) =
            (run.totals(), Extent::Lasting((self.times + 1) * (self.interval + self.setup.timeout)));
        let load = Load::new(Operation::Push, Pace::PerSecond(self.rate), extent);
        run.start(Load { selection: Selection::Scattered, ..load })?;
        run.hold(self.interval)?;
        run.keep_latencies(&[(LatencyKind::Delivery, "to_deliver_before")])?;

        let mut upgrades = Vec::new();
        for _ in 0..self.times {
            upgrades.push(run.upgrade_server()?);
            run.phase("pushing to the new process");
            run.hold(self.interval)?;
        }
        report(&mut run.report, &upgrades);
        run.command(Command::Stop)?;
        run.until_answered(Operation::Push)?;
        run.drain()?;
        run.keep_latencies(&[
            (LatencyKind::Acceptance, "to_accept_during"),
            (LatencyKind::Delivery, "to_deliver_during"),
        ])?;
        run.phase("checking that every device answers");
        run.ping_all()?;
        if let Some(bytes) = run.settled_memory()? {
            run.report.add("resident_after", "Resident, after the upgrades", Value::Bytes(bytes as f64));
        }
        match [Count::Dropped, Count::Unanswered, Count::Refused].map(|count| run.since(start).counts[count])
        {
            [0, 0, 0] => Ok(()),
            [devices, unanswered, refused] => Err(anyhow!(
                "{devices} devices and {unanswered} pushes lost their socket, and {refused} were refused: {}",
                run.last_error()
            )),
        }
    }
}

fn report(report: &mut Report, upgrades: &[Upgraded]) {
    let pauses = || upgrades.iter().map(|upgrade| upgrade.pause);
    let longest = upgrades.iter().map(|upgrade| upgrade.time).max().unwrap_or_default();
    let most =
        |bytes: fn(&Upgraded) -> u64| Value::Bytes(upgrades.iter().map(bytes).max().unwrap_or(0) as f64);
    report.add("upgrades", "Upgrades", Value::Count(upgrades.len() as u64));
    report.add("upgrade_longest", "  the longest, from the signal", Value::Time(longest));
    report.add("pause_shortest", "  the shortest pause", Value::Time(pauses().min().unwrap_or_default()));
    report.add("pause_longest", "  the longest pause", Value::Time(pauses().max().unwrap_or_default()));
    report.add("resident_both", "  resident, both processes' peaks", most(|upgrade| upgrade.resident_bytes));
    report.add(
        "kernel_growth",
        "  kernel memory's growth, at its peak",
        most(|upgrade| upgrade.kernel_bytes),
    );
}
