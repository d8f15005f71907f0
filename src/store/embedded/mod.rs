//! The store in the data directory. Each thread that runs shards also runs a *partition* of it, and so applies the
//! rules for its own devices.
//!
//! ```text
//!                 ┌─ journal ───── its thread writes and syncs a frame, and then senders are answered
//! jobs ─ partition ─ cache ─────── a checkpoint's thread writes long-lived changes to the tables
//!                 └─ blocked work ─ readers fetch its records from the tables
//! ```
//!
//! The tables are fjall's, and all partitions share them. Most mail is acknowledged before a checkpoint takes it,
//! and never gets there. Recovery replays the journals into the tables, so the number of threads can change.

pub mod backup;
mod cache;
mod checkpoint;
mod compactor;
mod damage_scan;
mod database;
mod directory;
mod disk;
mod disk_threads;
mod error;
mod fjall_format;
mod inspection;
mod journal;
mod keys;
mod launcher;
mod maintenance;
mod manifest;
mod measurement;
mod migration;
mod open_error;
mod overlay;
mod page_cache;
mod partition;
mod probe;
mod recovery;
pub mod repair;
mod run_handles;
mod slow_unlink;
mod space;
mod store;
mod supervisor;
mod table_watchdog;
mod torn_batch;
mod watermark;
mod worker;

#[cfg(test)]
pub mod simulated;
#[cfg(test)]
mod tests;

pub use self::directory::Directory;
pub use self::open_error::OpenError;
pub use self::store::{Store, WorkerThread};
pub use self::worker::Worker;
