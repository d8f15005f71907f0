//! Keeps an outbox that cannot be forwarded from filling with effects that would be useless.

use crate::mailbox::{Context, Effect, Signal};
use crate::store::{BucketSet, Refusal};

/// A nearly full store drops an event when it reaches its monitor's bucket, or at its source if the outbox there
/// holds this many effects.
const BACKLOG_WHEN_FULL: usize = 64;

/// What a node knows of a bucket's outbox.
#[derive(Clone, Copy, Default)]
pub struct OutboxState {
    /// The buckets that have failed to apply an effect. Later effects for them are skipped, to keep their order.
    pub stuck: BucketSet,
    /// About how many effects the outbox holds.
    pub backlog: usize,
}

impl OutboxState {
    /// Refuses an operation whose answer needs an effect on a stuck bucket, and drops events that there is no room
    /// for.
    pub fn admit(
        &mut self,
        cx: &Context,
        effects: &mut Vec<Effect>,
        signals: &mut Vec<Signal>,
    ) -> Result<(), Refusal> {
        let mut needed = effects.iter().filter(|effect| effect.is_needed_for_answer());
        if needed.any(|effect| self.stuck.overlaps(effect.buckets())) {
            return Err(Refusal::Unavailable);
        }
        effects.retain(|effect| match effect {
            &Effect::Event { monitor, .. } if !cx.has_disk_to_spare && self.backlog >= BACKLOG_WHEN_FULL => {
                signals.push(Signal::EventsDropped {
                    monitor,
                    count: 1,
                    in_all: 0,
                    cause: "the store is 80% full",
                });
                false
            }
            _ => {
                self.backlog += 1;
                true
            }
        });
        Ok(())
    }
}
