//! One thread's part of the store: the records of its stripes, their cache and their journal. It never waits.
//!
//! Whatever needs the disk is a [`Task`] for another thread, and ends in an event. An operation that lacks records, or
//! room to write, is set aside with any later one that has the same subject, and then they take turns.

mod checkpoints;
mod fan_outs;
mod frame_limit;
mod group_commit;
mod messages;
mod multicasts;
mod outbox;
mod peers;
mod reporter;
mod storage;
mod sweep;
mod tasks;
mod timed_tables;
mod timekeeper;
mod turns;
mod waiting;
mod watchdog;

// The partition itself, by the stages of an operation.
mod answers;
mod engine;
mod execution;
mod intake;
mod readers;

pub use self::checkpoints::Budget;
pub use self::engine::{Next, Partition, Setup};
pub use self::messages::{Event, refuse};
pub use self::peers::Shared;
pub use self::tasks::{Executor, Fetches, READERS, Task};
pub use self::timed_tables::TimedTables;
