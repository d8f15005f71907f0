//! Tells one router who is connected: everyone, and then each change.
//!
//! The node keeps no list of its own. It asks the shards for a run of slots at a time, as fast as the router
//! reads. A change is passed on only if its slot has been listed, and otherwise the list will show it. A shard
//! sends both through one queue, so the router hears of each connection exactly once.

use std::collections::VecDeque;

use crate::protocols::channel::line::Line;
use crate::protocols::channel::{ChannelId, WRITE_BYTES};

/// A line of this many is 20 KB.
const DEVICES_PER_LINE: usize = 512;

/// The list goes on while fewer than this are unsent.
const LIST_AHEAD: usize = 8 * DEVICES_PER_LINE;

/// With this many unsent, 48 MB, it is cheaper to close the link and list everyone again.
const UNSENT_MAX: usize = 2_000_000;

#[derive(Default)]
pub struct Roster {
    hints: bool,
    /// The shard and slot before which all have been listed.
    listed: (usize, usize),
    is_asking: bool,
    /// Each device, whether it is connected, and for how many seconds it has been idle.
    unsent: VecDeque<(ChannelId, bool, u32)>,
    is_overrun: bool,
}

impl Roster {
    pub fn new(hints: bool) -> Self {
        Self { hints, ..Self::default() }
    }

    /// The shard to ask now, and the slot to start at.
    pub fn poll_ask(&mut self, shards: usize) -> Option<(usize, usize)> {
        let asks = !self.is_asking && self.listed.0 < shards && self.unsent.len() < LIST_AHEAD;
        self.is_asking |= asks;
        asks.then_some(self.listed)
    }

    /// Whether the router has been sent everyone on so many shards.
    pub fn is_listed(&self, shards: usize) -> bool {
        self.listed.0 >= shards && self.unsent.len() < DEVICES_PER_LINE
    }

    pub fn on_listed(&mut self, devices: &[(ChannelId, u32)], next: Option<usize>) {
        self.unsent.extend(devices.iter().map(|(device, idle)| (*device, true, *idle)));
        self.listed = next.map_or((self.listed.0 + 1, 0), |slot| (self.listed.0, slot));
        self.is_asking = false;
    }

    pub fn on_change(&mut self, place: (usize, usize), device: ChannelId, is_connected: bool) {
        self.is_overrun |= self.unsent.len() >= UNSENT_MAX;
        if place < self.listed && !self.is_overrun {
            self.unsent.push_back((device, is_connected, 0));
        }
    }

    pub fn write(&mut self, out: &mut Vec<u8>) -> Result<(), String> {
        if self.is_overrun {
            return Err(format!("it fell {UNSENT_MAX} changes behind the list of devices"));
        }
        while out.len() < WRITE_BYTES
            && let Some(&(_, is_connected, _)) = self.unsent.front()
        {
            let alike = std::iter::from_fn(|| self.unsent.pop_front_if(|(_, next, _)| *next == is_connected));
            let (devices, mut idle): (_, Vec<_>) =
                alike.map(|(device, _, idle)| (device, idle)).take(DEVICES_PER_LINE).unzip();
            if !self.hints || idle.iter().all(|seconds| *seconds == 0) {
                idle.clear();
            }
            Line::Presence { devices, idle, is_connected }.write(out);
        }
        if self.unsent.is_empty() {
            self.unsent.shrink_to(LIST_AHEAD);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        /// Each step either flips a slot of one of three shards, or answers the roster's question.
        #[test]
        fn a_router_hears_of_each_connection_once(steps in prop::collection::vec(prop::option::of((0..3usize, 0..6usize)), 0..200)) {
            let id = |(shard, slot): (usize, usize)| ChannelId([(6 * shard + slot) as u8; 16]);
            let (mut roster, mut connected) = (Roster::default(), HashSet::from([(0, 0), (1, 5), (2, 3)]));
            for step in steps.into_iter().chain([None; 9]) {
                if let Some(place) = step {
                    let is_connected = !connected.remove(&place) && connected.insert(place);
                    roster.on_change(place, id(place), is_connected);
                } else if let Some((shard, from)) = roster.poll_ask(3) {
                    let places = [(shard, from), (shard, from + 1)].into_iter().filter(|place| connected.contains(place));
                    roster.on_listed(&places.map(|place| (id(place), 0)).collect::<Vec<_>>(), Some(from + 2).filter(|next| *next < 6));
                }
            }
            let mut heard = HashSet::new();
            for (device, is_connected, _) in roster.unsent {
                let is_news = if is_connected { heard.insert(device) } else { heard.remove(&device) };
                prop_assert!(is_news);
            }
            prop_assert_eq!(heard, connected.into_iter().map(id).collect());
        }
    }
}
