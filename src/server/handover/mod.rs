//! An upgrade: the server starts the program at its own path, and hands it the ports, the store and every connection.
//!
//! ```text
//!        old process                            new process
//!        ───────────                            ───────────
//! serves  Port …, Offer ───────────────────────▶ reads its settings, makes its rings, dials its relays
//!         puts sockets in carriers ◀─────────── Prepared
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
mod predecessor;
mod protocol;
mod successor;
#[cfg(test)]
mod tests;
mod upgrade;

use std::time::Duration;

use crossbeam::channel::unbounded;

pub use self::predecessor::Predecessor;
pub use self::protocol::Offer;
pub use self::successor::{DETACHED_FLAG, Program, TAKE_OVER_FLAG};
pub use self::upgrade::Handed;
use crate::shard::handover::{Progress, Step};
use crate::shard::{Node, ShardMessage};

/// Devices may be paused meanwhile.
const LOOK_EVERY: Duration = Duration::from_millis(1);

/// Why there was no upgrade. Each cause is one line, with the cure.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The old process goes on serving.
    #[error("{0}")]
    Refused(String),
    /// The same, and only a restart can make this change.
    #[error("{0}")]
    NeedsRestart(String),
    /// The old process has given up its connections, and must end.
    #[error("{0}")]
    Fatal(String),
}

impl Node {
    fn step(&self, shard: usize, step: Step) {
        self.tell(shard, ShardMessage::Handover(step.into()));
    }

    fn step_all(&self, mut step: impl FnMut() -> Step) {
        self.tell_all(|| ShardMessage::Handover(step().into()));
    }

    /// Each shard's, once it has acted on all that it was sent before.
    fn progress(&self) -> Vec<Progress> {
        let (asker, answers) = unbounded();
        self.step_all(|| Step::Report(asker.clone()));
        answers.iter().take(self.inboxes.len()).collect()
    }
}
