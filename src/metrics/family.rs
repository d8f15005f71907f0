//! Counters by the values of labels that are known only at run time.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Counter;

/// A family takes a lock, so shards do not use one.
#[derive(Debug, Default)]
pub struct Family<const LABELS: usize>(Mutex<BTreeMap<[String; LABELS], Arc<Counter>>>);

impl<const LABELS: usize> Family<LABELS> {
    /// The counter for these label values. A new one starts at 0.
    pub fn series(&self, labels: [&str; LABELS]) -> Arc<Counter> {
        self.0.lock().entry(labels.map(String::from)).or_default().clone()
    }

    pub fn remove(&self, labels: [&str; LABELS]) {
        self.0.lock().remove(&labels.map(String::from));
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub fn read(&self) -> Vec<([String; LABELS], u64)> {
        self.0.lock().iter().map(|(labels, counter)| (labels.clone(), counter.get())).collect()
    }
}
