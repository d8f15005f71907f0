//! Removes a rehearsal's devices from the server, or says which stay and how to remove them.
//!
//! This runs however the rehearsal ended. So it does not wait through [`Run`], whose waits fail after Ctrl-C.

use std::fs;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::api::Api;
use crate::clock;
use crate::control::{Command, Status};
use crate::report::Value;
use crate::run::Run;

/// The admin port holds only 256 sockets, and its operator needs some.
const CONNECTIONS_MAX: u32 = 64;

/// How long devices that are enrolling get to finish, so that each one that the server has stored has its id.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(10);

/// How many connections a request for each device may use.
pub fn connections(run: &Run) -> usize {
    run.setup.senders.min(CONNECTIONS_MAX) as usize
}

pub fn remove_devices(run: &mut Run, admin: Option<&Api>, name: &str) -> Result<()> {
    run.phase("disconnecting the devices");
    run.command(Command::StopJoining)?;
    settle(run, |status| status.joining)?;
    run.command(Command::Leave { fraction: 1.0, returning: false })?;
    settle(run, |status| status.leaving)?;
    let ids = run.take_ids(Command::ListDeviceIds)?;
    if ids.is_empty() {
        return Ok(());
    }
    let Some(admin) = admin else {
        report_left(run, &ids, name);
        return Ok(());
    };

    run.phase("removing the devices");
    let began = clock::now();
    let paths = Vec::from_iter(ids.iter().map(|id| format!("/api/devices/{id}")));
    let unfinished = admin.call_each("DELETE", &paths, connections(run));
    let removed = ids.len() - unfinished.as_ref().map_or(0, |unfinished| unfinished.positions.len());
    run.report.add("removed", "Devices removed", Value::Count(removed as u64));
    run.report.add("removal", "  which took", Value::Time(clock::now() - began));
    let Some(unfinished) = unfinished else { return Ok(()) };
    let left = Vec::from_iter(unfinished.positions.iter().map(|position| ids[*position].clone()));
    report_left(run, &left, name);
    bail!("{} devices could not be removed: {}", left.len(), unfinished.error)
}

/// Polls the workers until nothing is `pending`, or for [`SETTLE_TIMEOUT`].
fn settle(run: &mut Run, pending: fn(&Status) -> u64) -> Result<()> {
    let deadline = clock::now() + SETTLE_TIMEOUT;
    while pending(&run.status) > 0 && clock::now() < deadline {
        std::thread::sleep(POLL_EVERY);
        run.command(Command::Report)?;
    }
    Ok(())
}

/// Saves the ids, since nothing else tells a device that enrolled by key from a real one.
fn report_left(run: &mut Run, ids: &[String], name: &str) {
    run.report.add("left", "Devices left on the server", Value::Count(ids.len() as u64));
    let file = format!("{name}.ids");
    let cure = match fs::write(&file, ids.join("\n") + "\n") {
        Ok(()) => {
            format!("Their ids are in {file}: remove each with DELETE /api/devices/<id> on the admin port.")
        }
        Err(error) => format!("Their ids could not be saved in {file}: {error}."),
    };
    run.report.note(format!(
        "{} of the run's devices stay on the server, and count against the fleet's max_devices. Those with no \
         name are forgotten after limits.absence. {cure}",
        ids.len()
    ));
}
