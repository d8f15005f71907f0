//! `rouse fleet`: the subcommands that manage fleets through the admin API.

mod admin;
mod ban;
mod cells;
mod devices;
mod enrol;
mod list;
mod names;

use anyhow::Result;

use self::admin::{AdminClient, Location};
use self::ban::Change;
use crate::config::Settings;

#[derive(clap::Args)]
pub struct Flags {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show each fleet's devices by presence, its stored mail and its quotas
    List,
    /// List devices, as a table or as CSV
    Devices(devices::Flags),
    /// Issue an enrolment code for each name in a text or CSV file
    #[command(alias = "enroll")]
    Enrol(enrol::Flags),
    /// Disconnect a device, and refuse it until it is unbanned
    Ban(ban::Flags),
    /// Lift a device's ban
    Unban(ban::Flags),
}

pub fn run(flags: &Flags, settings: &Settings) -> Result<()> {
    let admin = AdminClient::new(&flags.location, settings)?;
    match &flags.command {
        Command::List => list::run(&admin),
        Command::Devices(flags) => devices::run(flags, &admin),
        Command::Enrol(flags) => enrol::run(flags, &admin),
        Command::Ban(flags) => ban::run(flags, Change::Ban, &admin),
        Command::Unban(flags) => ban::run(flags, Change::Unban, &admin),
    }
}
