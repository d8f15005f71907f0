//! Counts durations in fixed buckets, which add up across threads and across nodes.

use std::time::Duration;

use super::Counter;

/// The buckets' upper bounds. One more bucket takes whatever is longer.
pub const BOUNDS_MICROS: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

const BUCKETS: usize = BOUNDS_MICROS.len() + 1;

#[derive(Debug, Default)]
pub struct Histogram {
    buckets: [Counter; BUCKETS],
    micros: Counter,
}

impl Histogram {
    pub fn observe(&self, time: Duration) {
        let micros = u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        self.buckets[BOUNDS_MICROS.partition_point(|bound| *bound < micros)].add(1);
        self.micros.add(micros as usize);
    }
}

/// Several histograms, read and added up.
#[derive(Debug, Default)]
pub struct Distribution {
    /// Each bucket's own count, without those below it.
    pub counts: [u64; BUCKETS],
    pub micros: u64,
}

impl Distribution {
    pub(super) fn add(mut self, histogram: &Histogram) -> Self {
        for (sum, bucket) in self.counts.iter_mut().zip(&histogram.buckets) {
            *sum += bucket.get();
        }
        Self { micros: self.micros.wrapping_add(histogram.micros.get()), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound() {
        let histogram = Histogram::default();
        for micros in [0, 100, 101, 10_000_000, 10_000_001] {
            histogram.observe(Duration::from_micros(micros));
        }
        let Distribution { counts, micros } = Distribution::default().add(&histogram).add(&histogram);
        assert_eq!((counts[0], counts[1], counts[15], counts[16], micros), (4, 2, 2, 2, 40_000_404));
    }
}
