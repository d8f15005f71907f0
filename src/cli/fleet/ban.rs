//! `rouse fleet ban` and `rouse fleet unban`.

use reqwest::{Method, StatusCode};
use serde::Deserialize;
use uuid::Uuid;

use super::admin::{AdminClient, Failure};
use super::cells;
use crate::cli::print_all;

#[derive(clap::Args)]
pub struct Flags {
    /// The device's id or name
    device: String,
    /// The device's fleet, if several have that name
    #[arg(long)]
    fleet: Option<String>,
}

#[derive(Clone, Copy)]
pub enum Change {
    Ban,
    Unban,
}

#[derive(Deserialize)]
struct Found {
    id: String,
    name: Option<String>,
    fleet: Option<String>,
}

pub fn run(flags: &Flags, change: Change, admin: &AdminClient) -> Result<(), String> {
    let (method, done) = match change {
        Change::Ban => (Method::POST, "banned"),
        Change::Unban => (Method::DELETE, "unbanned"),
    };
    let apply = |id: &str| admin.send(method.clone(), admin.url(&["devices", id, "ban"], &[]), Vec::new());
    // This also shows that it is the admin port, so that a 404 below is about the device.
    let fleets = admin.fleets()?;
    let id = Uuid::try_parse(&flags.device).ok().map(|id| id.to_string());
    match (&id, &flags.fleet) {
        (_, Some(fleet)) => fleets.require(fleet)?,
        // A ban outlasts its device, which a look-up may then no longer find.
        (Some(id), None) => match apply(id) {
            Ok(_) => return print_all(format!("{done} {id}\n").as_bytes()),
            // Some serial numbers are UUIDs, so it may yet be a name.
            Err(failure) if failure.status == Some(StatusCode::NOT_FOUND) => {}
            Err(failure) => return Err(failure.into()),
        },
        (None, None) => {}
    }
    let Found { id, name, fleet } = find(flags, id.as_deref(), admin)?;
    apply(&id)?;
    let name = name.map(|name| format!(" ({})", cells::for_terminal(&name))).unwrap_or_default();
    let fleet = fleet.map(|fleet| format!(" of fleet {}", cells::for_terminal(&fleet))).unwrap_or_default();
    print_all(format!("{done} {id}{name}{fleet}\n").as_bytes())
}

fn find(Flags { device, fleet }: &Flags, id: Option<&str>, admin: &AdminClient) -> Result<Found, String> {
    let url = admin.url(&["lookup"], &[("fleet", fleet.as_deref())]);
    // A look-up also takes URLs, which many devices may share. Only the very id or name will do here.
    let is_meant = |found: &Found| {
        (found.name.as_ref() == Some(device) || id == Some(&found.id))
            && (fleet.is_none() || found.fleet == *fleet)
    };
    match admin.ask(Method::POST, url, device.clone().into_bytes()) {
        Ok(found) if is_meant(&found) => Ok(found),
        Err(Failure { status: Some(StatusCode::CONFLICT), .. }) => {
            Err(format!("several fleets have a device named `{device}`; choose one with --fleet"))
        }
        Ok(_) | Err(Failure { status: Some(StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST), .. }) => {
            let place = fleet.as_ref().map(|fleet| format!(" in fleet {fleet}")).unwrap_or_default();
            Err(format!(
                "no device{place} has that id or name; `rouse fleet devices` lists those that have enrolled"
            ))
        }
        Err(failure) => Err(failure.into()),
    }
}
