//! A hierarchical timer wheel over dense keys, such as a slab's.
//!
//! A key has one deadline at most and costs 12 bytes. Setting and cancelling take constant time, and a
//! timer is moved at most once a level before it fires. A timer sits on the level of the highest digit,
//! in base 64, in which its deadline differs from the wheel's own time.

use crate::model::Tick;

const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
const LEVELS: usize = u32::BITS.div_ceil(SLOT_BITS) as usize;

/// The end of a list, and the `previous` of a key with no timer.
const NONE: u32 = u32::MAX;
/// The head of a list has this plus the list's index as its `previous`. Keys must stay below this value.
const FIRST_OF: u32 = NONE - (LEVELS * SLOTS) as u32;

#[derive(Clone, Copy)]
struct Link {
    previous: u32,
    next: u32,
    deadline: Tick,
}

const UNSET: Link = Link { previous: NONE, next: NONE, deadline: Tick(0) };

pub struct Wheel {
    links: Vec<Link>,
    lists: [u32; LEVELS * SLOTS],
    /// A bit for each list that is not empty.
    occupied: [u64; LEVELS],
    /// Every earlier deadline has fired.
    time: u32,
}

impl Wheel {
    /// Reserves address space for `keys` keys; only those in use take memory.
    pub fn with_capacity(keys: usize) -> Self {
        Self {
            links: Vec::with_capacity(keys),
            lists: [NONE; LEVELS * SLOTS],
            occupied: [0; LEVELS],
            time: 0,
        }
    }

    /// Gives `key` this deadline, in place of any other.
    pub fn set(&mut self, key: usize, deadline: Tick) {
        if key >= self.links.len() {
            self.links.resize(key + 1, UNSET);
        }
        self.cancel(key);
        let at = deadline.0.max(self.time);
        let level = ((at ^ self.time) | 1).ilog2() / SLOT_BITS;
        let slot = (at >> (level * SLOT_BITS)) as usize % SLOTS;
        let list = level as usize * SLOTS + slot;
        let next = std::mem::replace(&mut self.lists[list], key as u32);
        if next != NONE {
            self.links[next as usize].previous = key as u32;
        }
        self.links[key] = Link { previous: FIRST_OF + list as u32, next, deadline };
        self.occupied[level as usize] |= 1 << slot;
    }

    /// Gives `key` this deadline unless it has an earlier one.
    pub fn set_if_earlier(&mut self, key: usize, deadline: Tick) {
        if self.links.get(key).is_none_or(|link| link.previous == NONE || deadline < link.deadline) {
            self.set(key, deadline);
        }
    }

    pub fn cancel(&mut self, key: usize) {
        let Some(link) = self.links.get_mut(key) else { return };
        let Link { previous, next, .. } = std::mem::replace(link, UNSET);
        match previous {
            NONE => return,
            FIRST_OF.. => {
                let list = (previous - FIRST_OF) as usize;
                self.lists[list] = next;
                if next == NONE {
                    self.occupied[list / SLOTS] &= !(1 << (list % SLOTS));
                }
            }
            _ => self.links[previous as usize].next = next,
        }
        if next != NONE {
            self.links[next as usize].previous = previous;
        }
    }

    /// When to call [`Self::pop`] next. The result is never later than the earliest deadline.
    pub fn next_due(&self) -> Option<Tick> {
        self.first_list().map(|(_, starts)| Tick(starts))
    }

    /// Removes and returns one key whose deadline has passed.
    pub fn pop(&mut self, now: Tick) -> Option<usize> {
        loop {
            let (list, starts) = self.first_list().filter(|(_, starts)| *starts <= now.0)?;
            self.time = starts;
            if list < SLOTS {
                let key = self.lists[list] as usize;
                self.cancel(key);
                return Some(key);
            }
            while self.lists[list] != NONE {
                let key = self.lists[list] as usize;
                self.set(key, self.links[key].deadline);
            }
        }
    }

    /// The list with the earliest deadlines, and the tick at which its span starts.
    fn first_list(&self) -> Option<(usize, u32)> {
        let level = self.occupied.iter().position(|slots| *slots != 0)?;
        let slot = self.occupied[level].trailing_zeros();
        let shift = level as u32 * SLOT_BITS;
        let higher_digits = u64::from(self.time) >> (shift + SLOT_BITS) << (shift + SLOT_BITS);
        Some((level * SLOTS + slot as usize, (higher_digits | u64::from(slot) << shift) as u32))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn timers_fire_exactly_when_due(steps in prop::collection::vec((0..4u8, 0..24usize, 0..32u32, any::<u32>()), 1..200)) {
            let (mut wheel, mut expected, mut now) = (Wheel::with_capacity(0), BTreeMap::new(), 0u32);
            for (action, key, scale, distance) in steps {
                let later = now.saturating_add(distance >> scale);
                match action {
                    0 => {
                        wheel.set(key, Tick(later.saturating_sub(2)));
                        expected.insert(key, later.saturating_sub(2));
                    }
                    1 => {
                        wheel.set_if_earlier(key, Tick(later));
                        expected.entry(key).and_modify(|at: &mut u32| *at = later.min(*at)).or_insert(later);
                    }
                    2 => {
                        wheel.cancel(key);
                        expected.remove(&key);
                    }
                    _ => {
                        now = now.saturating_add(distance >> scale >> 4);
                        let mut fired: Vec<_> = std::iter::from_fn(|| wheel.pop(Tick(now))).collect();
                        fired.sort();
                        let due: Vec<_> = expected.extract_if(.., |_, at| *at <= now).map(|(key, _)| key).collect();
                        prop_assert_eq!(fired, due);
                        prop_assert!(wheel.next_due().is_none_or(|due| due.0 > now));
                    }
                }
                let earliest = expected.values().min().map(|at| Tick(now.max(*at)));
                prop_assert!(wheel.next_due() <= earliest && wheel.next_due().is_some() == earliest.is_some());
            }
        }
    }
}
