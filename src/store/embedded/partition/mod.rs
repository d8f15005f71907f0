//! One thread's part of the store: the records of its stripes, their cache and their journal. It never waits.
//!
//! Whatever needs the disk is a [`Task`] for another thread, and ends in an event. An operation that lacks records
//! is set aside until they have been fetched, together with any later one that has the same subject.

mod blocked;
mod checkpoints;
mod engine;
mod fan_outs;
mod group_commit;
mod messages;
mod multicasts;
mod outbox;
mod peers;
mod reporter;
mod storage;
mod sweep;
mod tasks;
mod timekeeper;

pub use self::checkpoints::Budget;
pub use self::engine::{Next, Partition, Setup};
pub use self::messages::{Event, refuse};
pub use self::peers::Shared;
pub use self::tasks::{Executor, Fetches, Task};
