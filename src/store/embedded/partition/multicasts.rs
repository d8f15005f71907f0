//! Collects the replies to a multicast's parts, which may run on other partitions.

use slab::Slab;

use super::messages::ReplyTo;
use crate::mailbox::Operation;
use crate::model::MessageId;
use crate::store::{Answer, Refusal, Reply};

struct Multicast {
    reply_to: ReplyTo,
    parts: Vec<Result<MessageId, Refusal>>,
    missing: usize,
}

#[derive(Default)]
pub struct Multicasts(Slab<Multicast>);

impl Multicasts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Starts a multicast of at least one part, and returns its id.
    pub fn begin(&mut self, reply_to: ReplyTo, parts: usize) -> usize {
        self.0.insert(Multicast { reply_to, parts: vec![Err(Refusal::Unavailable); parts], missing: parts })
    }

    /// Records one part's reply. Returns the merged reply if that was the last part.
    pub fn on_part(&mut self, multicast_id: usize, index: usize, reply: Reply) -> Option<(ReplyTo, Reply)> {
        let multicast = self.0.get_mut(multicast_id)?;
        multicast.parts[index] = match reply {
            Ok(Answer::Added(id)) => Ok(id),
            other => Err(other.err().unwrap_or(Refusal::Unavailable)),
        };
        multicast.missing -= 1;
        if multicast.missing > 0 {
            return None;
        }
        let Multicast { reply_to, parts, .. } = self.0.remove(multicast_id);
        Some((reply_to, Operation::merge(parts)))
    }

    pub fn unanswered(&self) -> impl Iterator<Item = ReplyTo> {
        self.0.iter().map(|(_, multicast)| multicast.reply_to)
    }
}
