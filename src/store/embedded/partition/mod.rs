//! One thread's part of the store: the records of its stripes, their cache and their journal. It never blocks.
//!
//! Anything that needs the disk is a [`Task`] for another thread, and its result comes back as an [`Event`]. An
//! operation that lacks records, or room to write, waits in a queue with any later ones for the same subject. Those
//! queues take turns.

mod checkpoints;
mod fan_outs;
mod frame_limit;
mod group_commit;
mod messages;
mod multicasts;
mod outbox;
mod peers;
mod reporter;
mod scheduler;
mod storage;
mod sweep;
mod tasks;
mod timed_tables;
mod timekeeper;
mod waiting;
mod watchdog;

// These implement `Partition`, a file for each stage of an operation.
mod answers;
mod engine;
mod execution;
mod intake;
mod readers;

pub use self::checkpoints::Budget;
pub use self::engine::{NextPass, Partition, PartitionSetup};
pub use self::messages::{Event, Fetches, refuse};
pub use self::peers::Shared;
pub use self::tasks::{Executor, READERS, Task};
pub use self::timed_tables::TimedTables;
