//! The command line, a file for each command.

mod client;
mod daemon;
mod device;
mod doctor;
mod relay;
mod send;
mod sender_key;
mod serve;
mod state;
mod store;
mod wakeup_proxy;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config;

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
    /// Act as a device: print a push URL, then each notification sent to it
    Device(device::Flags),
    /// Sign and send a notification
    Send(send::Flags),
    /// Turn push servers' calls into wake-up datagrams, inside a carrier's network
    WakeupProxy(wakeup_proxy::Flags),
    /// Join the Channel Service's nodes to outside services, as their Inbound Relay and Outbound Router
    Relay(relay::Flags),
    /// Move what a server has stored
    #[command(subcommand)]
    Store(store::Command),
    /// Say what on this host stands in the way of so many connections, and the fix
    Doctor(doctor::Flags),
}

/// Runs the `rouse` command. The status is 0, 1 for a failure, or 2 for wrong usage.
pub fn main() -> ExitCode {
    let Arguments { config, command } = Arguments::parse();
    let settings = |flags: &[_]| config::load(config.as_deref(), flags);
    let outcome = match command {
        Command::Serve(flags) => settings(&flags.settings()).and_then(serve::run),
        Command::Device(flags) => settings(&[]).and_then(|settings| device::run(&flags, &settings)),
        Command::Send(flags) => settings(&[]).and_then(|_| send::run(&flags)),
        Command::WakeupProxy(flags) => settings(&flags.settings()).and_then(wakeup_proxy::run),
        Command::Relay(flags) => settings(&flags.settings()).and_then(relay::run),
        Command::Store(command) => settings(&[]).and_then(|settings| store::run(&command, settings)),
        Command::Doctor(flags) => settings(&[]).and_then(|settings| doctor::run(&flags, &settings)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rouse: {}", printable(&error));
            ExitCode::FAILURE
        }
    }
}

/// Escapes control characters, so that others' text stays on its line and cannot drive the terminal.
fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
