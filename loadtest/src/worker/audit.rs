//! Follows every message from its sending to its arrival.
//!
//! Only unsettled messages are remembered. A device can get a message before its sender is answered, so the
//! two are taken in either order.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::stamp::Stamp;
use crate::tally::{Count, Counts};

pub struct Audit {
    first: u32,
    streams: Vec<Stream>,
    /// By the device's index and the message's sequence number.
    unsettled: HashMap<(u32, u32), State>,
    undelivered: u64,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    sent: u32,
    /// The highest sequence number to have arrived.
    newest: u32,
    undelivered: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Sent, and not accepted so far. It may still arrive, since even a refused message can have been stored.
    Sent,
    Accepted,
    /// It has arrived, and its sender has no answer yet.
    Delivered,
    /// It must never arrive.
    Recalled,
}

impl Audit {
    pub fn new(first: u32, devices: u32) -> Self {
        let streams = vec![Stream::default(); devices as usize];
        Self { first, streams, unsettled: HashMap::new(), undelivered: 0 }
    }

    /// Messages that were accepted and have not arrived. Those that never do are lost.
    pub fn undelivered(&self) -> u64 {
        self.undelivered
    }

    pub fn is_owed_mail(&self, index: u32) -> bool {
        self.streams[index as usize].undelivered > 0
    }

    /// Returns the new message's sequence number.
    pub fn send(&mut self, index: u32, counts: &mut Counts) -> u32 {
        let stream = &mut self.streams[index as usize];
        let sequence = stream.sent;
        stream.sent += 1;
        self.unsettled.insert((index, sequence), State::Sent);
        counts[Count::Sent] += 1;
        sequence
    }

    /// Records a broadcast that this device must never get, such as one that is recalled while it is away.
    pub fn recall(&mut self, index: u32) {
        let stream = &mut self.streams[index as usize];
        self.unsettled.insert((index, stream.sent), State::Recalled);
        stream.sent += 1;
    }

    pub fn accept(&mut self, index: u32, sequence: u32, counts: &mut Counts) {
        counts[Count::Accepted] += 1;
        let Entry::Occupied(mut entry) = self.unsettled.entry((index, sequence)) else { return };
        if entry.insert(State::Accepted) == State::Delivered {
            entry.remove();
        } else {
            self.undelivered += 1;
            self.streams[index as usize].undelivered += 1;
        }
    }

    /// Records what reached the device at `index`. Returns the stamp if this is the message's first arrival.
    pub fn deliver(&mut self, index: u32, stamp: Option<Stamp>, counts: &mut Counts) -> Option<Stamp> {
        let stream = &mut self.streams[index as usize];
        let is_ours = |stamp: &Stamp| {
            [self.first + index, Stamp::EVERYONE].contains(&stamp.device) && stamp.sequence < stream.sent
        };
        let Some(stamp) = stamp.filter(is_ours) else {
            counts[Count::Misdelivered] += 1;
            return None;
        };
        let key = (index, stamp.sequence);
        match self.unsettled.get_mut(&key) {
            None | Some(State::Delivered) => {
                counts[Count::Duplicated] += 1;
                return None;
            }
            Some(State::Recalled) => {
                counts[Count::Misdelivered] += 1;
                return None;
            }
            Some(state @ State::Sent) => *state = State::Delivered,
            Some(State::Accepted) => {
                self.unsettled.remove(&key);
                self.undelivered -= 1;
                stream.undelivered -= 1;
            }
        }
        counts[Count::Delivered] += 1;
        counts[Count::OutOfOrder] += u64::from(stamp.sequence < stream.newest);
        stream.newest = stream.newest.max(stamp.sequence);
        Some(stamp)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const FIRST: u32 = 100;

    /// An audit of two devices, the first of which has been sent `sent` messages and promised `accepted`.
    fn audit(sent: u32, accepted: u32) -> (Audit, Counts) {
        let (mut audit, mut counts) = (Audit::new(FIRST, 2), Counts::default());
        for sequence in 0..sent {
            assert_eq!(audit.send(0, &mut counts), sequence);
        }
        for sequence in 0..accepted {
            audit.accept(0, sequence, &mut counts);
        }
        (audit, counts)
    }

    fn stamp(device: u32, sequence: u32) -> Option<Stamp> {
        Stamp::read(&Stamp { device, sequence, due: Duration::from_secs(1) }.text())
    }

    #[test]
    fn a_message_settles_whether_its_answer_or_its_arrival_comes_first() {
        let (mut audit, mut counts) = audit(2, 1);
        assert_eq!(audit.deliver(0, stamp(FIRST, 0), &mut counts), stamp(FIRST, 0));
        assert!(audit.deliver(0, stamp(FIRST, 1), &mut counts).is_some());
        audit.accept(0, 1, &mut counts);
        assert_eq!((counts[Count::Accepted], counts[Count::Delivered], audit.undelivered()), (2, 2, 0));
        assert!(audit.unsettled.is_empty());
    }

    #[test]
    fn only_an_accepted_message_is_owed() {
        assert_eq!(audit(3, 2).0.undelivered(), 2);
    }

    #[test]
    fn a_repeat_does_not_make_up_for_a_missing_message() {
        let (mut audit, mut counts) = audit(3, 2);
        for sequence in [0, 0, 2, 2] {
            audit.deliver(0, stamp(FIRST, sequence), &mut counts);
        }
        assert_eq!((counts[Count::Delivered], counts[Count::Duplicated], audit.undelivered()), (2, 2, 1));
        assert_eq!(counts[Count::OutOfOrder], 0);
    }

    #[test]
    fn an_overtaken_message_is_out_of_order() {
        let (mut audit, mut counts) = audit(3, 3);
        for sequence in [2, 0, 1] {
            audit.deliver(0, stamp(FIRST, sequence), &mut counts);
        }
        assert_eq!((counts[Count::OutOfOrder], audit.undelivered()), (2, 0));
    }

    #[test]
    fn a_message_of_another_device_or_of_nobody_is_misdelivered_and_still_owed() {
        let (mut audit, mut counts) = audit(1, 1);
        audit.send(1, &mut counts);
        for (index, stamp) in [(1, stamp(FIRST, 0)), (0, stamp(FIRST, 1)), (0, None)] {
            assert_eq!(audit.deliver(index, stamp, &mut counts), None);
        }
        assert_eq!((counts[Count::Misdelivered], counts[Count::Delivered], audit.undelivered()), (3, 0, 1));
    }

    #[test]
    fn a_recalled_message_is_not_owed_and_is_misdelivered_if_it_arrives() {
        let (mut audit, mut counts) = audit(0, 0);
        audit.recall(0);
        assert_eq!(audit.send(0, &mut counts), 1);
        assert_eq!(audit.deliver(0, stamp(Stamp::EVERYONE, 0), &mut counts), None);
        assert_eq!((counts[Count::Misdelivered], counts[Count::Delivered], audit.undelivered()), (1, 0, 0));
    }

    #[test]
    fn a_broadcast_is_owed_to_each_device() {
        let (mut audit, mut counts) = audit(1, 1);
        let sequence = audit.send(1, &mut counts);
        audit.accept(1, sequence, &mut counts);
        audit.deliver(1, stamp(Stamp::EVERYONE, 0), &mut counts);
        assert_eq!((counts[Count::Delivered], audit.undelivered()), (1, 1));
    }
}
