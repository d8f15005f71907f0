//! Which thread owns a record, and which shard holds a device's socket.
//!
//! Ids are random, so equal ranges of ids carry equal load. A thread owns one range, and can scan its own records
//! without reading another thread's.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Address, DeviceId, Stream, random};

/// The unit of ownership: all devices, addresses and streams whose ids start with the same ten bits.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stripe(pub u16);

pub type Stripes = Range<Stripe>;

impl Stripe {
    const BITS: u32 = 10;
    pub const COUNT: usize = 1 << Self::BITS;

    /// One past the last stripe.
    pub const END: Self = Self(Self::COUNT as u16);
    pub const ALL: Stripes = Self(0)..Self::END;

    fn starting_with(bytes: [u8; 2]) -> Self {
        Self(u16::from_be_bytes(bytes) >> (u16::BITS - Self::BITS))
    }

    /// The stripe of a name's or a trace's digest.
    pub fn of_digest(digest: [u8; 16]) -> Self {
        Self::starting_with([digest[0], digest[1]])
    }

    pub fn of_address(address: &Address) -> Self {
        Self::starting_with([address.digest[0], address.digest[1]])
    }

    pub fn of_stream(stream: Stream) -> Self {
        match stream {
            Stream::Upstream(sender) => Self::starting_with([sender.0[0], sender.0[1]]),
            // Monitor ids are sequential, so only their low bits differ.
            Stream::Monitor(id) => Self::starting_with((id as u16).reverse_bits().to_be_bytes()),
        }
    }

    /// The lowest device id in this stripe. [`Self::END`] has none.
    pub fn first_device(self) -> Option<DeviceId> {
        (self < Self::END).then(|| DeviceId((u128::from(self.0) << (u128::BITS - Self::BITS)).to_be_bytes()))
    }

    /// The stripes of a bucket, which is all ids with this first byte.
    pub fn of_bucket(first_byte: u8) -> Stripes {
        let first = u16::from(first_byte);
        let shift = Self::BITS - u8::BITS;
        Self(first << shift)..Self((first + 1) << shift)
    }

    /// The first byte of this stripe's ids, which is its bucket.
    pub fn first_byte(self) -> u8 {
        (self.0 >> (Self::BITS - u8::BITS)) as u8
    }
}

impl DeviceId {
    pub fn stripe(self) -> Stripe {
        Stripe::starting_with([self.0[0], self.0[1]])
    }
}

/// The numbers of shards and threads. Each thread runs consecutive shards, and owns stripes in proportion to them.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Layout {
    shards: usize,
    threads: usize,
}

impl Layout {
    pub const SINGLE: Self = Self { shards: 1, threads: 1 };

    /// Clamps the numbers so that each thread has at least one shard, and each shard at least one stripe.
    pub fn new(shards: usize, threads: usize) -> Self {
        let shards = shards.clamp(1, Stripe::COUNT);
        Self { shards, threads: threads.clamp(1, shards) }
    }

    pub fn shards(self) -> usize {
        self.shards
    }

    pub fn threads(self) -> usize {
        self.threads
    }

    pub fn shards_of(self, thread: usize) -> Range<usize> {
        thread * self.shards / self.threads..(thread + 1) * self.shards / self.threads
    }

    pub fn stripes(self, thread: usize) -> Stripes {
        let shards = self.shards_of(thread);
        let first_stripe = |shard| Stripe((shard * Stripe::COUNT / self.shards) as u16);
        first_stripe(shards.start)..first_stripe(shards.end)
    }

    pub fn has_same_stripes(self, other: Self) -> bool {
        self.threads == other.threads
            && (0..self.threads).all(|thread| self.stripes(thread) == other.stripes(thread))
    }

    pub fn thread_of_shard(self, shard: usize) -> usize {
        ((shard + 1) * self.threads - 1) / self.shards
    }

    pub fn thread_of(self, stripe: Stripe) -> usize {
        self.thread_of_shard(((usize::from(stripe.0) + 1) * self.shards - 1) / Stripe::COUNT)
    }

    /// The shard that holds this device's socket whenever it is signed in.
    pub fn home(self, device: DeviceId) -> usize {
        let thread = self.thread_of(device.stripe());
        let shards = self.shards_of(thread);
        let prefixes = self.prefixes(thread);
        let offset = (u128::from_be_bytes(device.0) >> 96) as u64 - prefixes.start;
        shards.start + (offset * shards.len() as u64 / (prefixes.end - prefixes.start)) as usize
    }

    /// A random id whose home is `shard`, so that the socket that asked for it need not move.
    pub fn random_id_at(self, shard: usize) -> DeviceId {
        let thread = self.thread_of_shard(shard);
        let shards = self.shards_of(thread);
        let prefixes = self.prefixes(thread);
        let [start, end] = [shard, shard + 1].map(|shard| {
            let offset = (shard - shards.start) as u64 * (prefixes.end - prefixes.start);
            prefixes.start + offset.div_ceil(shards.len() as u64)
        });
        let mut id = DeviceId::random();
        let prefix = start + u64::from_ne_bytes(random()) % (end - start);
        id.0[..4].copy_from_slice(&(prefix as u32).to_be_bytes());
        id
    }

    /// The range of the first 32 bits of a thread's ids.
    fn prefixes(self, thread: usize) -> Range<u64> {
        let Range { start, end } = self.stripes(thread);
        let shift = u32::BITS - Stripe::BITS;
        u64::from(start.0) << shift..u64::from(end.0) << shift
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_stripe_has_one_thread_and_an_id_made_at_a_shard_is_at_home_there() {
        for (shards, threads) in [(1, 1), (3, 2), (56, 2), (64, 64), (1000, 48), (1024, 1024)] {
            let layout = Layout::new(shards, threads);
            for stripe in (0..Stripe::END.0).map(Stripe) {
                let owners =
                    Vec::from_iter((0..threads).filter(|thread| layout.stripes(*thread).contains(&stripe)));
                assert_eq!(owners, [layout.thread_of(stripe)]);
            }
            for shard in 0..shards {
                let id = layout.random_id_at(shard);
                assert_eq!((layout.home(id), uuid::Uuid::from_bytes(id.0).get_version_num()), (shard, 4));
                assert_eq!(layout.thread_of(id.stripe()), layout.thread_of_shard(shard));
            }
        }
    }
}
