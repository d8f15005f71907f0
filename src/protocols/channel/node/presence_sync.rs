//! Tells one router which devices are connected: first the full list, and then each change.
//!
//! The node keeps no list of its own. It asks the shards for a run of slots at a time, as fast as the router reads.
//! A change is passed on only if its slot has been listed, since otherwise the list will show it. A shard sends
//! both through one queue, so the router is told of each connection exactly once.

use std::collections::VecDeque;

use crate::protocols::channel::line::Line;
use crate::protocols::channel::{ChannelId, LinkError, WRITE_BYTES};

/// A line with this many devices is 20 KB.
const DEVICES_PER_LINE: usize = 512;

/// More devices are listed only while fewer than this many are unsent.
const LIST_AHEAD: usize = 8 * DEVICES_PER_LINE;

/// With this many changes unsent, which take 48 MB, it is cheaper to close the link and list every device again.
const UNSENT_MAX: usize = 2_000_000;

#[derive(Default)]
pub struct PresenceSync {
    hints: bool,
    /// The shard and slot before which all have been listed.
    listed: (usize, usize),
    is_list_pending: bool,
    /// Each device, whether it is connected, and for how many seconds it has been idle.
    unsent: VecDeque<(ChannelId, bool, u32)>,
    is_overrun: bool,
}

impl PresenceSync {
    pub fn new(hints: bool) -> Self {
        Self { hints, ..Self::default() }
    }

    /// Returns the shard to ask for more devices and the slot to start at, if it is time to ask.
    pub fn poll_list_request(&mut self, shards: usize) -> Option<(usize, usize)> {
        if self.is_list_pending || self.listed.0 >= shards || self.unsent.len() >= LIST_AHEAD {
            return None;
        }
        self.is_list_pending = true;
        Some(self.listed)
    }

    /// Whether every shard has been listed, and less than a full line is still unsent.
    pub fn is_listed(&self, shards: usize) -> bool {
        self.listed.0 >= shards && self.unsent.len() < DEVICES_PER_LINE
    }

    pub fn on_listed(&mut self, devices: &[(ChannelId, u32)], next: Option<usize>) {
        self.unsent.extend(devices.iter().map(|(device, idle)| (*device, true, *idle)));
        self.listed = next.map_or((self.listed.0 + 1, 0), |slot| (self.listed.0, slot));
        self.is_list_pending = false;
    }

    pub fn on_change(&mut self, position: (usize, usize), device: ChannelId, is_connected: bool) {
        self.is_overrun |= self.unsent.len() >= UNSENT_MAX;
        if position < self.listed && !self.is_overrun {
            self.unsent.push_back((device, is_connected, 0));
        }
    }

    pub fn write(&mut self, out: &mut Vec<u8>) -> Result<(), LinkError> {
        if self.is_overrun {
            return Err(LinkError::PresenceOverrun(UNSENT_MAX));
        }
        while out.len() < WRITE_BYTES
            && let Some(&(_, is_connected, _)) = self.unsent.front()
        {
            let same_kind =
                std::iter::from_fn(|| self.unsent.pop_front_if(|(_, next, _)| *next == is_connected));
            let (devices, mut idle): (_, Vec<_>) =
                same_kind.map(|(device, _, idle)| (device, idle)).take(DEVICES_PER_LINE).unzip();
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
        /// Each step either connects or disconnects a slot of one of three shards, or answers a request for a list.
        #[test]
        fn a_router_is_told_of_each_connection_once(steps in prop::collection::vec(prop::option::of((0..3usize, 0..6usize)), 0..200)) {
            let id = |(shard, slot): (usize, usize)| ChannelId([(6 * shard + slot) as u8; 16]);
            let (mut presence, mut connected) = (PresenceSync::default(), HashSet::from([(0, 0), (1, 5), (2, 3)]));
            for step in steps.into_iter().chain([None; 9]) {
                if let Some(position) = step {
                    let is_connected = !connected.remove(&position) && connected.insert(position);
                    presence.on_change(position, id(position), is_connected);
                } else if let Some((shard, from)) = presence.poll_list_request(3) {
                    let positions = [(shard, from), (shard, from + 1)].into_iter().filter(|position| connected.contains(position));
                    presence.on_listed(&positions.map(|position| (id(position), 0)).collect::<Vec<_>>(), Some(from + 2).filter(|next| *next < 6));
                }
            }
            let mut known = HashSet::new();
            for (device, is_connected, _) in presence.unsent {
                let is_change = if is_connected { known.insert(device) } else { known.remove(&device) };
                prop_assert!(is_change);
            }
            prop_assert_eq!(known, connected.into_iter().map(id).collect());
        }
    }
}
