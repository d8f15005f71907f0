//! Every rule about mail, subscriptions, fan-out, wake-ups and streams. It has no thread, clock or disk.
//!
//! [`apply`] is a function of an [`Operation`], a [`Context`] and some [`Records`]. It gives writes, signals and an
//! answer, or the keys that it lacks. Whoever runs it fetches those, and runs it again.
//!
//! Every record belongs to a stripe, and a transaction touches only the stripes of one owner. An operation that
//! needs another's records is forwarded, and a change that concerns another's leaves an [`Effect`] for it.
//!
//! The same rules serve a cluster, whose nodes run them on records that they share. `Context::cluster` is then set.

// What is asked and what is stored.
pub mod absence;
mod cleanup;
pub mod cluster;
mod fleet_request;
pub mod fleets;
mod id_ranges;
mod key;
pub mod metadata;
mod operation;
pub mod records;
pub mod request;
mod room;
mod summary;
pub mod timeline;
mod trace_request;
mod transaction;
pub mod usage;

// The rules. Each file uses only those in the groups above its own.
pub mod counts;

pub mod census;
mod outcomes;

mod collapse;
mod deadlines;
mod events;
mod presence;
mod quotas;
mod settings;
mod shared_payloads;
mod streams;

mod audiences;
mod claims;
mod device_record;
mod names;
mod pages;
mod rounds;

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

pub use self::deadlines::Deadline;
pub use self::dispatch::apply;
pub use self::fan_out::copies as copies_of_broadcast;
pub use self::inventory::NEXT_DEVICES_MAX;
pub use self::key::Key;
pub use self::operation::{Effect, FanOutId, Operation, Step, Subject};
pub use self::room::Room;
pub use self::settings::{Registry, registry};
pub use self::shared_payloads::repartition;
pub use self::streams::cost as item_cost;
pub use self::transaction::{
    Changes, Context, Error, Hint, Ids, Read, Records, Signal, Transaction, Value, Write,
};
