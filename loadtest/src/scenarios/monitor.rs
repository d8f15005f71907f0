//! `monitor`: a monitor follows every connection, and must hear of each sign-in exactly once.

use std::io;
use std::time::Duration;

use crate::clock;
use crate::consumer::{Account, Consumer};
use crate::options::Setup;
use crate::pool::Cast;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::tally::Count;

const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Monitor {
    /// The most events in one block
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    batch_size: u16,
    #[command(flatten)]
    pub setup: Setup,
}

impl Monitor {
    pub fn misuse(&self) -> Option<&'static str> {
        self.setup.target.is_some().then_some("only the run's own server can be followed; leave out --target")
    }

    pub fn perform(&self) -> Result<Report, String> {
        let (account, mut setup) = (Account::new(), self.setup.clone());
        setup.set.extend(account.settings());
        Run::perform("monitor", &setup, Cast::listeners(&setup), |run| {
            let consumer =
                Consumer::start(account, &run.server_log(), self.batch_size).map_err(unreachable)?;
            let start = run.totals();
            run.join()?;
            run.phase("checking that every device answers");
            run.call_roll()?;
            await_events(run, &consumer)?;
            let cpu = run.since(start).cpu_each(setup.devices.into());
            run.report.add_cpu("followed_sign_in", "CPU a sign-in, with its event and a ping", cpu);
            audit(run, &consumer)
        })
    }
}

/// Waits until the consumer has all there is, and either enough or nothing new for `--grace`.
fn await_events(run: &mut Run, consumer: &Consumer) -> Result<(), String> {
    run.phase("waiting for the events");
    let (began, mut best) = (clock::now(), (0, clock::now()));
    loop {
        let waiting = consumer.count("monWaitingEvents").map_err(unreachable)?;
        let (events, failure) = consumer.heard(|heard| (heard.events, heard.failure.clone()));
        if let Some(failure) = failure {
            return Err(format!("the consumer has failed: {failure}"));
        }
        if events > best.0 {
            best = (events, clock::now());
        }
        let is_stalled = clock::now() > (best.1 + run.setup.grace).min(began + run.setup.timeout);
        if is_stalled || waiting == 0 && events >= run.setup.devices.into() {
            return Ok(());
        }
        run.hold(LOOK_EVERY)?;
    }
}

fn audit(run: &mut Run, consumer: &Consumer) -> Result<(), String> {
    let (events, blocks, heard_of, sign_ins) = consumer.heard(|heard| {
        (heard.events, heard.blocks, heard.sign_ins.len() as u64, heard.sign_ins.values().sum())
    });
    let dropped = consumer.count("monDroppedEvents").map_err(unreachable)?;
    for (key, label, count) in [
        ("events", "Events", events),
        ("events_connected", "  that say connected", sign_ins),
        ("events_devices", "  for distinct devices", heard_of),
        ("events_dropped", "Events dropped", dropped),
        ("blocks", "Blocks", blocks),
    ] {
        run.report.add(key, label, Value::Count(count));
    }
    let (devices, counts) = (u64::from(run.setup.devices), run.status.counts);
    match counts[Count::Dropped] + counts[Count::FailedSignIns] {
        _ if [events, sign_ins, heard_of] == [devices; 3] => Ok(()),
        0 => Err(format!(
            "{devices} sign-ins gave {events} events, for {heard_of} devices; {dropped} were dropped"
        )),
        again => Err(format!(
            "{again} sign-ins were repeated, so the events cannot be checked; lower --connecting"
        )),
    }
}

fn unreachable(error: io::Error) -> String {
    format!("cannot follow the server: {error}; check --server and --set")
}
