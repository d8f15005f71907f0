//! A value that tasks on any thread can wait on. Tokio's `watch` wakes its tasks in random order, which a seeded
//! simulation could not replay.

use parking_lot::Mutex;
use tokio::sync::Notify;

pub struct WatchCell<T> {
    value: Mutex<T>,
    has_changed: Notify,
}

impl<T: Copy> WatchCell<T> {
    pub fn new(value: T) -> Self {
        Self { value: value.into(), has_changed: Notify::new() }
    }

    pub fn get(&self) -> T {
        *self.value.lock()
    }

    pub fn update(&self, change: impl FnOnce(T) -> T) {
        let mut value = self.value.lock();
        *value = change(*value);
        self.has_changed.notify_waiters();
    }

    pub async fn wait_until(&self, holds: impl Fn(T) -> bool) {
        loop {
            let change = self.has_changed.notified();
            if holds(self.get()) {
                return;
            }
            change.await;
        }
    }
}
