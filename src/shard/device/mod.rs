//! A connection's life as a WebSocket or a long poll: it signs in, its frames go to their protocol, and its mail comes
//! back.
//!
//! `broadcasts`, `eviction` and `recheck` concern all of a shard's devices, and scan the table a few slots a pass.

pub mod broadcasts;
pub mod eviction;
pub mod frames;
pub mod long_poll;
pub mod mail;
pub mod recheck;
pub mod replies;
pub mod sign_in;
pub mod timer;
mod wait;
