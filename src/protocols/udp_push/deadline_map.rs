//! A map whose entries each have a deadline.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use slab::Slab;

use crate::model::Tick;
use crate::wheel::Wheel;

pub struct DeadlineMap<K, V> {
    /// Unauthenticated senders choose the keys, so this has the standard library's keyed hash.
    indices: HashMap<K, usize>,
    entries: Slab<(K, V)>,
    wheel: Wheel,
}

impl<K: Clone + Eq + Hash, V> DeadlineMap<K, V> {
    pub fn new() -> Self {
        Self { indices: HashMap::new(), entries: Slab::new(), wheel: Wheel::with_capacity(0) }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether `key` is present already, or can be added without going over `limit` entries.
    pub fn has_room_for(&self, key: &K, limit: usize) -> bool {
        self.len() < limit || self.indices.contains_key(key)
    }

    pub fn get<Q: Eq + Hash>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(*self.indices.get(key)?).map(|(_, value)| value)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.entries.iter().map(|(_, (key, _))| key)
    }

    pub fn set(&mut self, key: K, value: V, deadline: Tick) {
        let index = *self.indices.entry(key.clone()).or_insert(self.entries.vacant_key());
        match self.entries.get_mut(index) {
            Some((_, old)) => *old = value,
            None => {
                self.entries.insert((key, value));
            }
        }
        self.wheel.set(index, deadline);
    }

    /// Takes one entry whose deadline has come.
    pub fn pop(&mut self, now: Tick) -> Option<(K, V)> {
        let (key, value) = self.entries.try_remove(self.wheel.pop(now)?)?;
        self.indices.remove(&key);
        Some((key, value))
    }

    pub fn next_due(&self) -> Option<Tick> {
        self.wheel.next_due()
    }
}
