//! `monitor`: a monitor follows every connection, and must get exactly one event for each sign-in.

use std::io;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};

use crate::clock;
use crate::consumer::{Consumer, MonitorUser};
use crate::options::Setup;
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::Count;

const POLL_EVERY: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Monitor {
    /// The most events in one block
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    batch_size: u16,
    #[command(flatten)]
    pub setup: Setup,
}

impl Monitor {
    pub fn usage_error(&self) -> Option<&'static str> {
        self.setup.target.is_some().then_some("only the run's own server can be followed; leave out --target")
    }

    pub fn execute(&self) -> Result<Report> {
        let (user, mut setup) = (MonitorUser::new(), self.setup.clone());
        setup.set.extend(user.settings());
        Run::execute("monitor", &setup, Workload::idle(&setup), |run| {
            let consumer =
                Consumer::start(user, &run.server_log(), self.batch_size).map_err(monitor_error)?;
            let start = run.totals();
            run.join()?;
            run.phase("checking that every device answers");
            run.ping_all()?;
            await_events(run, &consumer)?;
            let cpu = run.since(start).cpu_each(setup.devices.into());
            run.report.add_cpu("followed_sign_in", "CPU a sign-in, with its event and a ping", cpu);
            audit(run, &consumer)
        })
    }
}

/// Waits until the consumer has an event for each device and none is waiting, or gets none for `--grace`.
fn await_events(run: &mut Run, consumer: &Consumer) -> Result<()> {
    run.phase("waiting for the events");
    let (began, mut best) = (clock::now(), (0, clock::now()));
    loop {
        let waiting = consumer.server_count("monWaitingEvents").map_err(monitor_error)?;
        let (events, failure) = consumer.counts(|counts| (counts.events, counts.failure.clone()));
        if let Some(failure) = failure {
            bail!("the consumer has failed: {failure}");
        }
        if events > best.0 {
            best = (events, clock::now());
        }
        let is_stalled = clock::now() > (best.1 + run.setup.grace).min(began + run.setup.timeout);
        if is_stalled || waiting == 0 && events >= run.setup.devices.into() {
            return Ok(());
        }
        run.hold(POLL_EVERY)?;
    }
}

fn audit(run: &mut Run, consumer: &Consumer) -> Result<()> {
    let (events, blocks, devices_seen, sign_ins) = consumer.counts(|counts| {
        (counts.events, counts.blocks, counts.sign_ins.len() as u64, counts.sign_ins.values().sum())
    });
    let dropped = consumer.server_count("monDroppedEvents").map_err(monitor_error)?;
    for (key, label, count) in [
        ("events", "Events", events),
        ("events_connected", "  that say connected", sign_ins),
        ("events_devices", "  for distinct devices", devices_seen),
        ("events_dropped", "Events dropped", dropped),
        ("blocks", "Blocks", blocks),
    ] {
        run.report.add(key, label, Value::Count(count));
    }
    let (devices, counts) = (u64::from(run.setup.devices), run.status.counts);
    if [events, sign_ins, devices_seen] == [devices; 3] {
        return Ok(());
    }
    match counts[Count::Dropped] + counts[Count::FailedSignIns] {
        0 => Err(anyhow!(
            "{devices} sign-ins gave {events} events, for {devices_seen} devices; {dropped} were dropped"
        )),
        again => Err(anyhow!(
            "{again} sign-ins were repeated, so the events cannot be checked; lower --connecting"
        )),
    }
}

fn monitor_error(error: io::Error) -> anyhow::Error {
    anyhow!("cannot follow the server: {error}; check --server and --set")
}
