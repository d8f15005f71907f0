//! A set of buckets. A bucket is all the ids that have the same first byte.

use serde::{Deserialize, Serialize};

use crate::model::{DeviceId, Layout, Stripe, Stripes};

/// A bit for each of the 256 buckets.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub struct BucketSet([u64; 4]);

impl FromIterator<u8> for BucketSet {
    fn from_iter<I: IntoIterator<Item = u8>>(first_bytes: I) -> Self {
        let mut set = Self::default();
        for first_byte in first_bytes {
            set.insert(first_byte);
        }
        set
    }
}

impl BucketSet {
    pub const ALL: Self = Self([u64::MAX; 4]);

    pub fn insert(&mut self, first_byte: u8) {
        self.0[usize::from(first_byte / 64)] |= 1 << (first_byte % 64);
    }

    pub fn add(&mut self, others: Self) {
        for (own, other) in self.0.iter_mut().zip(others.0) {
            *own |= other;
        }
    }

    pub fn includes(self, DeviceId([first_byte, ..]): DeviceId) -> bool {
        self.has(first_byte)
    }

    pub fn has(self, first_byte: u8) -> bool {
        self.0[usize::from(first_byte / 64)] & 1 << (first_byte % 64) != 0
    }

    pub fn overlaps(self, others: Self) -> bool {
        self.0.iter().zip(others.0).any(|(own, other)| own & other != 0)
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// The first byte of each bucket in the set, in order.
    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(move |first_byte| self.has(*first_byte))
    }

    pub fn count(self) -> u64 {
        self.0.iter().map(|bits| u64::from(bits.count_ones())).sum()
    }

    /// How many of these stripes are in the set's buckets.
    pub fn count_in(self, stripes: &Stripes) -> u64 {
        (stripes.start.0..stripes.end.0).filter(|stripe| self.has(Stripe(*stripe).first_byte())).count()
            as u64
    }

    /// The first stripe at or after `from` that is in one of the set's buckets.
    pub fn first_stripe_from(self, from: Stripe) -> Option<Stripe> {
        self.iter()
            .map(Stripe::of_bucket)
            .find(|stripes| stripes.end > from)
            .map(|stripes| from.max(stripes.start))
    }

    /// The threads that own any part of the set's buckets.
    pub fn threads(self, layout: Layout) -> impl Iterator<Item = usize> {
        (0..layout.threads()).filter(move |thread| self.count_in(&layout.stripes(*thread)) > 0)
    }
}
