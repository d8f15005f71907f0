//! Every rule about mail, subscriptions, fan-out, wake-ups and streams. It has no thread, clock or disk.
//!
//! [`apply`] is a function of an [`Operation`], a [`Context`] and some [`Records`]. It produces writes, signals and
//! an answer, or else the keys that it lacks. The store then fetches those, and runs it again.
//!
//! Every record belongs to a stripe, and a transaction touches only the stripes of one *owner*: a partition of the
//! embedded store, or a bucket in a cluster. "Here" means those stripes. An operation that needs another owner's
//! records is forwarded, and a change that concerns another owner leaves an [`Effect`] for it.
//!
//! The same rules serve a cluster, whose nodes run them on records that they share. `Context::cluster` is then set.

// Requests, records and transactions.
pub mod absence;
mod bucket_set;
mod capacity;
pub mod cluster;
mod context;
mod effect;
pub mod fleets;
mod key;
pub mod metadata;
mod operation;
pub mod records;
pub mod request;
mod signal;
pub mod timeline;
pub mod touch;
mod transaction;
pub mod usage;

// The rules. Each file uses only those in the groups above its own.
pub mod counts;
mod namespaces;
mod versions;

pub mod census;
mod monitors;
mod outcomes;

mod collapse;
mod deadlines;
mod events;
mod presence;
mod quotas;
mod registry;
mod shared_payloads;
mod streams;

mod audiences;
mod claims;
mod device_record;
mod names;
mod pages;
mod wake_rounds;

mod inventory;
mod removal;

mod mail;
mod recall;

mod fan_out;
mod sleep;
mod subscriptions;

mod enrolment;
mod traces;

mod apps;
mod devices;
pub mod schedule;
mod transfer;

mod dispatch;

#[cfg(test)]
mod tests;

pub use self::capacity::Capacity;
pub use self::context::{Context, IdSequence};
pub use self::deadlines::Deadline;
pub use self::dispatch::apply;
pub use self::effect::Effect;
pub use self::fan_out::copies as copies_of_broadcast;
pub use self::inventory::NEXT_DEVICES_MAX;
pub use self::key::Key;
pub use self::operation::{FanOutId, Operation, Step, Subject};
pub use self::registry::{Registry, registry};
pub use self::shared_payloads::repartition;
pub use self::signal::{Hint, Signal};
pub use self::streams::cost as item_cost;
pub use self::transaction::{Changes, Error, Read, Records, Transaction, Value, Write};
