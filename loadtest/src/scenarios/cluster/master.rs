//! One master of three is dead for a while, and the nodes must go on serving what the other two have.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::clock;
use crate::redis::Redis;
use crate::report::Value;
use crate::run::Run;
use crate::tally::Count;

/// Long enough for the other masters to agree that it has failed.
const ABSENCE_MIN: Duration = Duration::from_secs(4);
const CHECK_EVERY: Duration = Duration::from_millis(100);

const EXPECTED_SHARE: f64 = 2.0 / 3.0;

/// The fixed tolerance: buckets do not fall evenly on masters, and some pushes are unanswered as the absence ends.
const MARGIN: f64 = 0.05;

/// The tolerance for chance, since devices fall on buckets at random.
const STANDARD_DEVIATIONS: f64 = 4.0;

pub fn kill_and_restart(run: &mut Run, redis: &mut Redis, absence: Duration) -> Result<()> {
    run.phase("killing a master");
    redis.kill_master()?;
    let start = run.totals();
    // The first answer that was not 200. The run goes on, so that its report has the share.
    let mut readiness = Ok(());
    hold(run, absence.max(ABSENCE_MIN), &mut readiness)?;
    let span = run.since(start);
    let (offered, accepted) = (span.counts[Count::Sent].max(1), span.counts[Count::Accepted]);
    let share = accepted as f64 / offered as f64;
    run.report.add("master_dead_for", "The master was dead for", Value::Time(span.time));
    run.report.add("accepted_share", "Share of pushes accepted meanwhile", Value::Ratio(share));

    run.phase("restarting the master");
    redis.revive(&mut |time| hold(run, time, &mut readiness))?;
    readiness?;
    let devices = offered.min(run.setup.devices.into()) as f64;
    let deviation = (EXPECTED_SHARE * (1.0 - EXPECTED_SHARE) / devices).sqrt();
    if (share - EXPECTED_SHARE).abs() > MARGIN + STANDARD_DEVIATIONS * deviation {
        bail!(
            "{accepted} of {offered} pushes were accepted with one master of three dead, not about two thirds: {}",
            run.last_error()
        );
    }
    Ok(())
}

fn hold(run: &mut Run, time: Duration, readiness: &mut Result<()>) -> Result<()> {
    let end = clock::now() + time;
    while let Some(left) = end.checked_sub(clock::now()) {
        run.hold(left.min(CHECK_EVERY))?;
        if readiness.is_ok() {
            *readiness = run.check_readiness();
        }
    }
    Ok(())
}
