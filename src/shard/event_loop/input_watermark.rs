//! How far a shard has read its input. Timers go by this and not by the clock, so that after a stall no peer is
//! judged silent while what it sent is still waiting in the kernel.

use crate::model::Tick;

/// Input waiting on a socket takes two events to read, and its answer a third. The kernel reports them in turn.
const EVENTS_PER_CONNECTION: usize = 4;

#[derive(Default)]
pub struct InputWatermark {
    /// Input that came before this has been read.
    read_until: Tick,
    last_pass_at: Tick,
    /// A tick that the watermark has yet to reach, and how many more events must be taken until it does.
    target: Option<(Tick, usize)>,
}

impl InputWatermark {
    /// Records a pass, and returns the watermark. The kernel must be polled between any two passes.
    ///
    /// A pass with no event shows that nothing was waiting at the pass before. A shard that is too busy ever to
    /// have one has at least read what was waiting earlier, once it has taken enough events for every connection.
    pub fn advance(&mut self, now: Tick, events: usize, connections: usize) -> Tick {
        let previous = std::mem::replace(&mut self.last_pass_at, now);
        if events == 0 {
            (self.read_until, self.target) = (previous, None);
            return previous;
        }
        match &mut self.target {
            Some((_, remaining)) if *remaining > events => *remaining -= events,
            Some((tick, _)) => (self.read_until, self.target) = (*tick, None),
            None if self.read_until < now => self.target = Some((now, EVENTS_PER_CONNECTION * connections)),
            None => {}
        }
        self.read_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_watermark_waits_after_a_stall_until_the_kernel_has_nothing_more() {
        let mut watermark = InputWatermark::default();
        let passes = [(1, 0), (1, 0), (200, 0), (200, 256), (201, 20), (201, 0)];
        let ticks = passes.map(|(now, events)| watermark.advance(Tick(now), events, 1000).0);
        assert_eq!(ticks, [0, 1, 1, 1, 1, 201]);
    }

    #[test]
    fn the_watermark_moves_on_a_shard_that_is_never_idle() {
        let mut watermark = InputWatermark::default();
        let passes = (1..100).position(|now| watermark.advance(Tick(now), 100, 1000) == Tick(1));
        assert_eq!(passes, Some(EVENTS_PER_CONNECTION * 1000 / 100));
    }
}
