//! `rouse fleet ban` and `rouse fleet unban`, which find a device by its id or its name.

use anyhow::{Result, anyhow};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use uuid::Uuid;

use super::admin::{AdminClient, AdminError};
use super::cells;
use crate::cli::print_all;

#[derive(clap::Args)]
pub struct Flags {
    /// The device's id or name
    device: String,
    /// The device's fleet, if several fleets have a device of that name
    #[arg(long)]
    fleet: Option<String>,
}

#[derive(Clone, Copy)]
pub enum Change {
    Ban,
    Unban,
}

#[derive(Deserialize)]
struct FoundDevice {
    id: String,
    name: Option<String>,
    fleet: Option<String>,
}

pub fn run(flags: &Flags, change: Change, admin: &AdminClient) -> Result<()> {
    let (method, done) = match change {
        Change::Ban => (Method::POST, "banned"),
        Change::Unban => (Method::DELETE, "unbanned"),
    };
    let apply = |id: &str| admin.send(method.clone(), admin.url(&["devices", id, "ban"], &[]), Vec::new());
    // This request also proves that the URL is the admin port's, so that a 404 below is about the device.
    let fleets = admin.fleets()?;
    let id = Uuid::try_parse(&flags.device).ok().map(|id| id.to_string());
    match (&id, &flags.fleet) {
        (_, Some(fleet)) => fleets.require(fleet)?,
        // An id is tried without a look-up, since a ban outlasts the device that a look-up would find.
        (Some(id), None) => match apply(id) {
            Ok(_) => return print_all(format!("{done} {id}\n").as_bytes()),
            // Some serial numbers are UUIDs, so the argument may still be a name.
            Err(AdminError::Refused { status: StatusCode::NOT_FOUND, .. }) => {}
            Err(error) => return Err(error.into()),
        },
        (None, None) => {}
    }
    let FoundDevice { id, name, fleet } = find(flags, id.as_deref(), admin)?;
    apply(&id)?;
    let name = name.map(|name| format!(" ({})", cells::for_terminal(&name))).unwrap_or_default();
    let fleet = fleet.map(|fleet| format!(" of fleet {}", cells::for_terminal(&fleet))).unwrap_or_default();
    print_all(format!("{done} {id}{name}{fleet}\n").as_bytes())
}

fn find(Flags { device, fleet }: &Flags, id: Option<&str>, admin: &AdminClient) -> Result<FoundDevice> {
    let url = admin.url(&["lookup"], &[("fleet", fleet.as_deref())]);
    // A look-up also takes URLs, which many devices may share. Only an exact id or name is accepted here.
    let is_exact_match = |found: &FoundDevice| {
        (found.name.as_ref() == Some(device) || id == Some(&found.id))
            && (fleet.is_none() || found.fleet == *fleet)
    };
    match admin.request_json(Method::POST, url, device.clone().into_bytes()) {
        Ok(found) if is_exact_match(&found) => Ok(found),
        Err(AdminError::Refused { status: StatusCode::CONFLICT, .. }) => {
            Err(anyhow!("several fleets have a device named `{device}`; choose one with --fleet"))
        }
        Ok(_) | Err(AdminError::Refused { status: StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST, .. }) => {
            let scope = fleet.as_ref().map(|fleet| format!(" in fleet {fleet}")).unwrap_or_default();
            Err(anyhow!(
                "no device{scope} has that id or name; `rouse fleet devices` lists those that have enrolled"
            ))
        }
        Err(error) => Err(error.into()),
    }
}
