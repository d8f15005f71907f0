//! A bounded lock-free queue between threads, with many producers and one consumer.
//!
//! Producers push a batch and then [`Queue::notify`] once, which costs a system call only if the consumer
//! sleeps. A full queue hands the item back: nothing is dropped.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;

/// How long a producer waits before it retries a full queue.
pub const RETRY_AFTER: Duration = Duration::from_millis(1);

pub struct Queue<T> {
    items: ArrayQueue<T>,
    asleep: AtomicBool,
    wake: Box<dyn Fn() + Send + Sync>,
}

impl<T> Queue<T> {
    /// `wake` must wake the consumer. If the consumer is not asleep yet, it must cut its next sleep short.
    pub fn new(capacity: usize, wake: impl Fn() + Send + Sync + 'static) -> Self {
        Self { items: ArrayQueue::new(capacity), asleep: AtomicBool::new(false), wake: Box::new(wake) }
    }

    pub fn push(&self, item: T) -> Result<(), T> {
        self.items.push(item)
    }

    /// Moves as many items as there is room for, and returns how many it moved.
    pub fn push_from(&self, items: &mut VecDeque<T>) -> usize {
        let before = items.len();
        while let Some(item) = items.pop_front() {
            if let Err(item) = self.push(item) {
                items.push_front(item);
                break;
            }
        }
        before - items.len()
    }

    /// Sleeps until there is room. Shards must not call this, since they never block.
    pub fn push_or_wait(&self, mut item: T) {
        while let Err(refused) = self.push(item) {
            item = refused;
            self.notify();
            std::thread::sleep(RETRY_AFTER / 4);
        }
    }

    /// Wakes the consumer if it is asleep.
    pub fn notify(&self) {
        // Pairs with the fence in `may_sleep`: either the consumer sees the item, or this thread sees it asleep.
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            (self.wake)();
        }
    }

    pub fn pop(&self) -> Option<T> {
        self.items.pop()
    }

    pub fn depth(&self) -> usize {
        self.items.len()
    }

    /// The consumer calls this before it sleeps, and must stay awake if it returns `false`.
    pub fn may_sleep(&self) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.items.is_empty()
    }

    /// The consumer calls this after it has slept, to spare producers a needless wake-up.
    pub fn awake(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use crossbeam::sync::Parker;

    use super::*;

    #[test]
    fn a_sleeping_consumer_gets_every_item_in_each_producers_order() {
        const EACH: usize = 5_000;
        let parker = Parker::new();
        let unparker = parker.unparker().clone();
        let queue = &Queue::new(64, move || unparker.unpark());
        std::thread::scope(|scope| {
            for producer in 0..3 {
                scope.spawn(move || {
                    for number in 0..EACH {
                        queue.push_or_wait((producer, number));
                        queue.notify();
                    }
                });
            }
            let mut next = [0; 3];
            while next != [EACH; 3] {
                if let Some((producer, number)) = queue.pop() {
                    assert_eq!(number, next[producer]);
                    next[producer] += 1;
                } else if queue.may_sleep() {
                    parker.park();
                }
            }
        });
    }
}
