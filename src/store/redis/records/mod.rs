//! Runs the rules in `mailbox/` on records in Redis: it fetches them, applies the rules, and commits the outcome
//! unless another node has changed one of them meanwhile.

mod blobs;
mod commit;
mod document;
mod ids;
mod key_map;
mod outbox_state;
mod snapshot;
mod transactor;

pub use self::commit::waking_entry;
#[cfg(test)]
pub use self::document::{Head, read_overflow_member};
pub use self::document::{Kind, SETTINGS, fan_outs_of, stream_of};
pub use self::ids::{IDS_PER_MS, SLOTS};
pub use self::outbox_state::OutboxState;
pub use self::transactor::{Committed, Decision, Transactor};
