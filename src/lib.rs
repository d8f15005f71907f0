//! rouse, a push server. It is a program, and has no library interface beyond what starts and measures it.
//!
//! Each module uses only those above it here. `docs/architecture.md` tells how they work together.

// Settings and vocabulary.
mod config;
mod model;

// Data structures that several layers use.
mod metrics;
mod queue;
mod wheel;

mod wire;

mod log;

mod mailbox;

mod store;

mod delivery;

mod protocols;

mod io;

mod shard;

mod links;

mod server;

mod cli;

#[cfg(any(test, fuzzing))]
pub mod probes;
#[cfg(test)]
mod simulation;

pub mod workloads;

pub use cli::main;
