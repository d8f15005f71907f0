//! Holds back the events of sockets that have been reset, while more resets keep coming.
//!
//! Closing a socket costs ten times what taking its event does. When a network drops all its devices at once, the
//! completions of those that remain would otherwise wait behind every close.

use std::collections::VecDeque;

use crate::io::Token;

/// So many resets in one batch of completions show that a flood is under way.
const FLOOD: usize = 12;

/// How many are released after a batch that is not a flood. It is more than a batch can have accepted.
const RELEASED_PER_BATCH: usize = 32;

#[derive(Default)]
pub struct Resets {
    waiting: VecDeque<Token>,
    in_batch: usize,
    released: usize,
}

impl Resets {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn begin_batch(&mut self) {
        (self.in_batch, self.released) = (0, 0);
    }

    pub fn push(&mut self, token: Token) {
        self.waiting.push_back(token);
        self.in_batch += 1;
    }

    /// Called once the batch has no more completions.
    pub fn pop(&mut self) -> Option<Token> {
        if self.in_batch >= FLOOD || self.released >= RELEASED_PER_BATCH {
            return None;
        }
        let token = self.waiting.pop_front()?;
        self.released += 1;
        Some(token)
    }

    pub fn shrink(&mut self) {
        self.waiting.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_reset_is_released_at_once_and_a_flood_once_it_has_ended() {
        let mut resets = Resets::default();
        let mut batch = |tokens: std::ops::Range<Token>| {
            resets.begin_batch();
            for token in tokens {
                resets.push(token);
            }
            Vec::from_iter(std::iter::from_fn(|| resets.pop()))
        };
        assert_eq!(batch(0..1), [0]);
        assert!(batch(1..21).is_empty() && batch(21..41).is_empty());
        assert_eq!([batch(0..0), batch(0..0)].concat(), Vec::from_iter(1..41));
    }
}
