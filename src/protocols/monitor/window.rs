//! The blocks that a consumer has been sent, and has yet to acknowledge.

use std::collections::VecDeque;

use crate::model::Position;

/// The window holds at most half of the 16-bit ids, so that a repeated ack cannot be taken for a later block's.
const BLOCKS_MAX: usize = 1 << 15;

#[derive(Default)]
pub struct Window {
    /// Where each block ends, oldest first.
    ends: VecDeque<Position>,
    last_acknowledged: u16,
}

impl Window {
    pub fn has_room(&self) -> bool {
        self.ends.len() < BLOCKS_MAX
    }

    /// Adds a block, and returns its id. Ids start at 1, and wrap to 0.
    pub fn add(&mut self, end: Position) -> u16 {
        self.ends.push_back(end);
        self.last_acknowledged.wrapping_add(self.ends.len() as u16)
    }

    /// Clears this block and all before it, and returns where it ends. An id that is not in the window is ignored.
    pub fn acknowledge(&mut self, id: u16) -> Option<Position> {
        let count = usize::from(id.wrapping_sub(self.last_acknowledged));
        let end = *self.ends.get(count.checked_sub(1)?)?;
        self.ends.drain(..count);
        self.last_acknowledged = id;
        Some(end)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(16))]

        #[test]
        fn acks_are_cumulative_across_the_wrap(rounds in prop::collection::vec((1..50_000u64, 0.0..1.0), 12)) {
            let (mut window, mut sent, mut acknowledged) = (Window::default(), 0, 0);
            for (blocks, fraction) in rounds {
                for _ in 0..blocks.min(BLOCKS_MAX as u64 - (sent - acknowledged)) {
                    sent += 1;
                    assert!(window.has_room() && window.add(10 * sent) == sent as u16);
                }
                prop_assert_eq!(window.has_room(), sent - acknowledged < BLOCKS_MAX as u64);
                for stray in [acknowledged, acknowledged.saturating_sub(30_000), sent + 1] {
                    prop_assert_eq!(window.acknowledge(stray as u16), None);
                }
                acknowledged += 1 + ((sent - acknowledged - 1) as f64 * fraction) as u64;
                prop_assert_eq!(window.acknowledge(acknowledged as u16), Some(10 * acknowledged));
            }
        }
    }
}
