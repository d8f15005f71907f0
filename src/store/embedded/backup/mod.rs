//! Copies a store that is in use. The server sends the data, and the backup command writes the new directory.
//!
//! A backup is what a power cut would have left at one moment: a snapshot of the tables, and each journal from its
//! checkpoint to its last synced frame. Recovery turns that into a complete store, as after any crash.

mod part;
mod receive;
mod send;

pub use self::part::refuse;
pub use self::receive::{Progress, receive};
pub use self::send::Source;
