//! The Channel Service: many services over one socket. `docs/channel-service.md` describes it.
//!
//! ```text
//! device ── channel_client ── traffic ── node ═══ line ═══ relay ═══ line ═══ service
//!           a shard                      the links' thread  `rouse relay`
//! ```
//!
//! Built-in services end at `channel_client`, which is beside this folder since it uses them. Outside ones go the whole way, in memory.

mod changes;
mod identity;
pub mod line;
pub mod node;
pub mod relay;
mod replies;
mod traffic;

pub use changes::{Change, Changes};
pub(super) use changes::{write_change_answer, write_change_confirmation};
pub use identity::ChannelId;
pub use replies::{write_ack, write_incoming, write_nack};
pub use traffic::{Downward, Outside, OutsideId, Receipt, Upward};

use self::line::Line;

/// Tells a process's links apart, and never repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(pub u64);

/// A node or a relay, as the code that moves its links' bytes sees it. An error is why to close the link.
pub trait Switch: Send + Sync + 'static {
    /// Takes a line that a link has read.
    fn take(&mut self, link: LinkId, line: Line) -> Result<(), String>;

    /// Appends about a buffer's worth of what a link is to write.
    fn give(&mut self, link: LinkId, out: &mut Vec<u8>) -> Result<(), String>;

    /// Whether to read on from a link.
    fn has_room(&self, link: LinkId) -> bool;

    /// A link has been waiting for room for some time.
    fn stalled(&mut self);

    fn leave(&mut self, link: LinkId);
}

/// About what [`Switch::give`] appends at once.
const WRITE_BYTES: usize = 64 << 10;

/// What a queued line is taken to cost beside its text.
const LINE_OVERHEAD_BYTES: usize = 192;
