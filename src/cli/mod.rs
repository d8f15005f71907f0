//! The command line: parses the arguments, runs a command, and prints its error. Each command has a module.
//!
//! An error's message is one line that gives the cause and the cure. Only the outermost error is printed, so
//! `anyhow`'s `context` would hide the cause.

mod backup;
mod client;
mod completions;
mod config;
mod daemon;
mod data_dir;
mod device;
mod doctor;
mod fleet;
mod relay;
mod reload;
mod send;
mod sender_key;
mod serve;
mod signals;
mod state;
mod store;
mod store_location;
mod systemd;
mod upgrade;
mod usage;
mod wakeup_proxy;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::{Parser, Subcommand};

use self::upgrade::UpgradeError;
use crate::config::Daemon;
use crate::log::printable;

/// A push server: holds devices' sockets, keeps their messages, and wakes those that sleep.
#[derive(Parser)]
#[command(name = "rouse", version)]
struct Arguments {
    /// A TOML file of settings. ROUSE_* variables override it, and flags override both
    #[arg(long, short, global = true, value_name = "FILE", env = "ROUSE_CONFIG")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Flags),
    /// Switch a running server to the binary that is now at its path, without dropping connections
    Upgrade(upgrade::Flags),
    /// Act as a device: print a push URL, then each notification sent to it
    Device(Box<device::Flags>),
    /// Sign and send a notification
    Send(send::Flags),
    /// List, enrol and ban the devices of a running server's fleets
    Fleet(fleet::Flags),
    /// Run the wake-up proxy inside a carrier's network, which turns push servers' calls into wake-up datagrams
    WakeupProxy(wakeup_proxy::Flags),
    /// Run the Channel Service's Inbound Relay and Outbound Router, which connect nodes to outside services
    Relay(relay::Flags),
    /// Back up, copy or repair a store, or recover from lost data or a lost secret
    #[command(subcommand)]
    Store(store::Command),
    /// Check whether this host can handle a given load, and print the fixes that it needs
    Doctor(doctor::Flags),
    /// Print every setting with its default and meaning, or check a file
    Config(config::Flags),
    /// Print a shell completion script
    Completions(completions::Flags),
}

const FAILURE_STATUS: u8 = 1;
const USAGE_STATUS: u8 = 2;
/// Tells a package's scripts that a restart would succeed where the upgrade could not.
const NEEDS_RESTART_STATUS: u8 = 3;

/// Runs the `rouse` command. The exit status is 0, 1 for a failure, 2 for wrong usage, or 3 for an upgrade that needs a
/// restart.
pub fn main() -> ExitCode {
    crate::io::host::prepare_process();
    let Arguments { config, command } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            let words = Vec::from_iter(std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()));
            let Some(line) = usage::explain(&error, &words) else { error.exit() };
            eprintln!("rouse: {}", printable(&line));
            return USAGE_STATUS.into();
        }
    };
    let Err(error) = run(command, config.as_deref()) else { return ExitCode::SUCCESS };
    eprintln!("rouse: {}", printable(&error.to_string()));
    match error.downcast_ref() {
        Some(UpgradeError::NoServer | UpgradeError::NeedsRestart { .. }) => NEEDS_RESTART_STATUS.into(),
        _ => FAILURE_STATUS.into(),
    }
}

fn run(command: Command, file: Option<&Path>) -> Result<()> {
    let load_settings = |overrides: &[_]| crate::config::load(file, overrides).map_err(anyhow::Error::new);
    match command {
        Command::Serve(flags) => serve::run(&flags, file),
        Command::Upgrade(flags) => upgrade::run(&load_settings(&flags.settings())?, file),
        Command::Device(flags) => device::run(&flags, &load_settings(&[])?),
        Command::Send(flags) => {
            // `send` uses no setting, but reports invalid ones as every command does.
            load_settings(&[])?;
            send::run(&flags)
        }
        Command::Fleet(flags) => fleet::run(&flags, &load_settings(&[])?),
        Command::WakeupProxy(flags) => {
            daemon::run(Daemon::WakeupProxy, file, &flags.settings(), wakeup_proxy::run)
        }
        Command::Relay(flags) => daemon::run(Daemon::Relay, file, &flags.settings(), relay::run),
        Command::Store(command) => store::run(&command, load_settings(&command.settings())?),
        Command::Doctor(flags) => doctor::run(&flags, &load_settings(&[])?).map_err(anyhow::Error::from),
        Command::Config(flags) => config::run(&flags, file),
        Command::Completions(flags) => completions::run(&flags),
    }
}

/// Writes to standard output. It is not an error if the reader has closed the pipe, as `head` does.
fn print_all(text: &[u8]) -> Result<()> {
    print_unless_closed(text).map(drop)
}

/// Writes to standard output. Returns false if the reader has closed the pipe.
fn print_unless_closed(text: &[u8]) -> Result<bool> {
    match std::io::stdout().write_all(text) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        Err(error) => bail!("cannot write to standard output: {error}"),
    }
}
