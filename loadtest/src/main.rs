//! rouse's load tester. `docs/load-testing.md` is its manual.
//!
//! A scenario directs a `Run`, which starts or finds a server, watches it through `/proc`, and gives orders
//! to worker processes. Those play the devices and their senders.

// What a run and its workers share.
mod clock;
mod orders;
mod sources;
mod tally;

mod worker;

// A run's parts.
mod api;
mod budget;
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
mod tether;

mod run;

mod scenarios;

use std::ffi::CStr;
use std::process::ExitCode;

use clap::Parser;

use crate::options::Output;
use crate::scenarios::Scenario;

/// The server's own, since this program can be the server.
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
        Some(server::NAME) => play(c"rouse", rouse::main),
        Some(worker::NAME) => play(c"loadtest-worker", worker::main),
        Some(tether::NAME) => conclude(Err(tether::main())),
        _ => conclude(test(&Arguments::parse())),
    }
}

/// Without a name of its own, `top` and `perf` would list each part as "exe".
fn play(name: &CStr, part: fn() -> ExitCode) -> ExitCode {
    _ = rustix::thread::set_name(name);
    part()
}

fn test(Arguments { scenario, output }: &Arguments) -> Result<(), String> {
    if let Some(misuse) = scenario.misuse() {
        clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{misuse}\n")).exit();
    }
    output.check()?;
    let report = scenario.perform()?;
    report.publish(output)?;
    report.failure.map_or(Ok(()), Err)
}

fn conclude(outcome: Result<(), String>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("rouse-loadtest: {}", report::printable(&error));
    ExitCode::FAILURE
}
