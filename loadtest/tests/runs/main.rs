//! Small runs of the real binary. They check the audit and the report, and never how fast anything was.

mod cluster;
mod disk;
mod fleets;
mod guards;
mod harness;
mod monitor;
mod rehearse;
mod reports;
mod scenarios;
mod server;
mod signals;
mod target;
