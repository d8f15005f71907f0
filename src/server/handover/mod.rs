//! An upgrade: the server starts the program at its own path, and hands it the ports, the store and every connection.
//!
//! ```text
//!        old process                            new process
//!        ───────────                            ───────────
//! serves  Port …, Offer ───────────────────────▶ reads its settings, makes its rings, dials its relays
//!         fills handover rings ◀─────────────── Prepared
//! paused  closes the store, Released ──────────▶ opens the store, starts its shards
//!         Confirm ─────────────────────────────▶
//!                                  ◀─────────── Ready
//!         ═══ until here the old process can go on, and the new one has touched no socket and no key ═══
//!         Commit, Connections …, End ──────────▶ adopts them
//!                                  ◀─────────── Serving                                       serves
//!         Lines … ─────────────────────────────▶ tells its routers of its devices
//!         exits                    ◀─────────── Done
//! ```

mod channel;
mod error;
mod predecessor;
mod protocol;
mod successor;
#[cfg(test)]
mod tests;
mod upgrade;

use std::time::Duration;

use crossbeam::channel::unbounded;

pub use self::error::UpgradeError;
pub use self::predecessor::Predecessor;
pub use self::protocol::Offer;
pub use self::successor::{DETACHED_FLAG, Program, TAKE_OVER_FLAG};
pub use self::upgrade::UpgradeReport;
use crate::shard::handover::{HandoverCommand, Progress};
use crate::shard::{Node, ShardMessage};

/// The polling interval of waits in a handover. It is short because devices may be paused meanwhile.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

impl Node {
    fn step(&self, shard: usize, step: HandoverCommand) {
        self.send(shard, ShardMessage::Handover(step.into()));
    }

    fn step_all(&self, mut step: impl FnMut() -> HandoverCommand) {
        self.broadcast(|| ShardMessage::Handover(step().into()));
    }

    /// Returns each shard's progress, once the shard has acted on every earlier message.
    fn progress(&self) -> Vec<Progress> {
        let (reply_to, answers) = unbounded();
        self.step_all(|| HandoverCommand::Report(reply_to.clone()));
        answers.iter().take(self.inboxes.len()).collect()
    }
}
