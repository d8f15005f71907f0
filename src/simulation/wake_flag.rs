//! The flag that a queue sets to wake its consumer. A simulated thread runs only when woken, so a missed wake-up
//! fails the run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::queue::Queue;

#[derive(Clone, Default)]
pub struct WakeFlag(Arc<AtomicBool>);

impl WakeFlag {
    /// Creates a queue that sets this flag when it notifies its consumer.
    pub fn queue<T>(&self, capacity: usize) -> Arc<Queue<T>> {
        let wake_flag = self.clone();
        Arc::new(Queue::new(capacity, move || wake_flag.0.store(true, Relaxed)))
    }

    /// Clears the flag, and returns whether it was set.
    pub fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}
