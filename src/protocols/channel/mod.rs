//! The Channel Service: many services over one socket. `docs/channel-service.md` describes it.
//!
//! ```text
//! device ── channel_client ── traffic ── node ═══ line ═══ relay ═══ line ═══ service
//!           a shard                      the links' thread  `rouse relay`
//! ```
//!
//! Built-in services end at `channel_client`, which is beside this folder since it uses them. The traffic of
//! outside services takes the whole path, and is kept only in memory.

mod changes;
mod identity;
pub mod line;
mod link_error;
pub mod node;
pub mod relay;
mod replies;
mod traffic;

pub use changes::{Change, Changes};
pub(super) use changes::{write_change_answer, write_change_confirmation};
pub use identity::ChannelId;
pub use link_error::LinkError;
pub use replies::{write_ack, write_incoming, write_nack};
pub use traffic::{Downward, Outside, OutsideId, Receipt, Upward};

use self::line::Line;

/// Identifies a link within a process. An id is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(pub u64);

/// A node or a relay, as the code that moves its links' bytes sees it. After an error the link is closed.
pub trait Endpoint: Send + Sync + 'static {
    /// Handles a line that a link has read.
    fn handle_line(&mut self, link: LinkId, line: Line) -> Result<(), LinkError>;

    /// Appends about [`WRITE_BYTES`] of the lines that a link is to write.
    fn write_lines(&mut self, link: LinkId, out: &mut Vec<u8>) -> Result<(), LinkError>;

    /// Whether more lines may be read from a link.
    fn has_room(&self, link: LinkId) -> bool;

    /// Called when a link has waited some time for [`Self::has_room`].
    fn on_stall(&mut self);

    /// Removes a link that has closed.
    fn leave(&mut self, link: LinkId);
}

/// Roughly the most that [`Endpoint::write_lines`] appends at once.
const WRITE_BYTES: usize = 64 << 10;

/// The bytes that a queued line counts for in addition to its text.
const LINE_OVERHEAD_BYTES: usize = 192;
