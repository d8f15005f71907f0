//! rouse's load tester. `docs/load-testing.md` is its manual.
//!
//! A scenario directs a `Run`, which starts or finds a server, measures it through `/proc`, and sends commands
//! to worker processes. The workers simulate the devices and their senders.

// What a run and its workers share.
mod clock;
mod control;
mod sources;
mod tally;
mod wake_network;

mod worker;

// A run's parts.
mod api;
mod budget;
mod child;
mod consumer;
mod enrolment;
mod host;
mod options;
mod pool;
mod port;
mod probe;
mod progress;
mod redis;
mod report;
mod server;
mod storage;

mod run;

mod scenarios;

use std::ffi::CStr;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::Parser;

use crate::options::Output;
use crate::scenarios::Scenario;

/// The allocator that the server uses, since this program can run as the server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Simulates devices and their senders, audits every message, and measures the server.
///
/// With no --target it starts a server of its own on loopback. The status is 0, 1 for a failure or a lost
/// message, or 2 for wrong usage.
#[derive(Parser)]
#[command(name = "rouse-loadtest", version)]
struct Arguments {
    #[command(subcommand)]
    scenario: Scenario,
    #[command(flatten)]
    output: Output,
}

fn main() -> ExitCode {
    // A run starts this same program under other names, so that it needs no second file.
    match std::env::args_os().next().unwrap_or_default().to_str() {
        Some(server::NAME) => run_as(c"rouse", rouse::main),
        Some(worker::NAME) => run_as(c"loadtest-worker", worker::main),
        Some(child::NAME) => exit_code(Err(child::main())),
        _ => exit_code(run_scenario(&Arguments::parse())),
    }
}

/// Without a name of its own, `top` and `perf` would list each part as "exe".
fn run_as(name: &CStr, part: fn() -> ExitCode) -> ExitCode {
    _ = rustix::thread::set_name(name);
    part()
}

fn run_scenario(Arguments { scenario, output }: &Arguments) -> Result<()> {
    if let Some(usage_error) = scenario.usage_error() {
        clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{usage_error}\n")).exit();
    }
    output.check()?;
    let report = scenario.execute()?;
    report.publish(output)?;
    match report.failure {
        Some(failure) => Err(anyhow!(failure)),
        None => Ok(()),
    }
}

fn exit_code(outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("rouse-loadtest: {}", report::printable(&error.to_string()));
    ExitCode::FAILURE
}
