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
pub use self::document::{DocumentKind, REGISTRY, fan_outs_document, stream_document};
#[cfg(test)]
pub use self::document::{Head, read_overflow_member};
pub use self::ids::{IDS_PER_MS, NODES_MAX};
pub use self::outbox_state::OutboxState;
pub use self::transactor::{Committed, Decision, Transactor};
