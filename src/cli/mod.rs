//! The command line, a file for each command.

mod backup;
mod client;
mod completions;
mod config;
mod daemon;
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
mod systemd;
mod upgrade;
mod usage;
mod wakeup_proxy;

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    /// Have a running server hand its sockets and its store to the binary that is now at its path
    Upgrade(upgrade::Flags),
    /// Act as a device: print a push URL, then each notification sent to it
    Device(Box<device::Flags>),
    /// Sign and send a notification
    Send(send::Flags),
    /// List, enrol and ban the devices of a running server's fleets
    Fleet(fleet::Flags),
    /// Turn push servers' calls into wake-up datagrams, inside a carrier's network
    WakeupProxy(wakeup_proxy::Flags),
    /// Join the Channel Service's nodes to outside services, as their Inbound Relay and Outbound Router
    Relay(relay::Flags),
    /// Back up, move or repair what a server has stored, or go on without lost data or a lost secret
    #[command(subcommand)]
    Store(store::Command),
    /// Say what on this host stands in the way of so many connections, and the fix
    Doctor(doctor::Flags),
    /// Print every setting with its default and meaning, or check a file
    Config(config::Flags),
    /// Print a script that completes rouse's commands and flags in a shell
    Completions(completions::Flags),
}

struct Failed {
    /// One line, with the cure.
    cause: String,
    status: u8,
}

impl From<String> for Failed {
    fn from(cause: String) -> Self {
        Self { cause, status: 1 }
    }
}

/// Runs the `rouse` command. The status is 0, 1 for a failure, 2 for wrong usage, or 3 for an upgrade that needs a
/// restart.
pub fn main() -> ExitCode {
    crate::io::host::prepare_process();
    let Arguments { config, command } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            let typed = Vec::from_iter(std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()));
            let Some(line) = usage::explain(&error, &typed) else { error.exit() };
            eprintln!("rouse: {}", printable(&line));
            return ExitCode::from(2);
        }
    };
    let settings = |flags: &[_]| crate::config::load(config.as_deref(), flags);
    let outcome = match command {
        Command::Serve(flags) => serve::run(&flags, config.as_deref()),
        Command::Upgrade(flags) => return conclude(upgrade::run(&flags, config.as_deref())),
        Command::Device(flags) => settings(&[]).and_then(|settings| device::run(&flags, &settings)),
        Command::Send(flags) => settings(&[]).and_then(|_| send::run(&flags)),
        Command::Fleet(flags) => settings(&[]).and_then(|settings| fleet::run(&flags, &settings)),
        Command::WakeupProxy(flags) => {
            daemon::run(Daemon::WakeupProxy, config.as_deref(), &flags.settings(), wakeup_proxy::run)
        }
        Command::Relay(flags) => daemon::run(Daemon::Relay, config.as_deref(), &flags.settings(), relay::run),
        Command::Store(command) => {
            settings(&command.settings()).and_then(|settings| store::run(&command, settings))
        }
        Command::Doctor(flags) => settings(&[]).and_then(|settings| doctor::run(&flags, &settings)),
        Command::Config(flags) => config::run(&flags, config.as_deref()),
        Command::Completions(flags) => completions::run(&flags),
    };
    conclude(outcome.map_err(Failed::from))
}

fn conclude(outcome: Result<(), Failed>) -> ExitCode {
    let Err(Failed { cause, status }) = outcome else { return ExitCode::SUCCESS };
    eprintln!("rouse: {}", printable(&cause));
    status.into()
}

/// A reader that has had enough, as `head` does, is no failure.
fn print_all(text: &[u8]) -> Result<(), String> {
    match std::io::stdout().write_all(text) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write to standard output: {error}"))
        }
        _ => Ok(()),
    }
}
