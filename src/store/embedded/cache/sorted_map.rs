//! An ordered map that is a single small allocation while it has few entries, as it does for nearly every device.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::mailbox::Key;

const FEW_MAX: usize = 16;

pub enum SortedMap<V> {
    Few(Vec<(Key, V)>),
    Many(BTreeMap<Key, V>),
}

impl<V> Default for SortedMap<V> {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

fn search<V>(few: &[(Key, V)], key: &Key) -> Result<usize, usize> {
    few.binary_search_by(|(other, _)| other.cmp(key))
}

impl<V> SortedMap<V> {
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Few(few) => few.is_empty(),
            Self::Many(many) => many.is_empty(),
        }
    }

    pub fn get(&self, key: &Key) -> Option<&V> {
        match self {
            Self::Few(few) => search(few, key).ok().map(|index| &few[index].1),
            Self::Many(many) => many.get(key),
        }
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut V> {
        match self {
            Self::Few(few) => search(few, key).ok().map(|index| &mut few[index].1),
            Self::Many(many) => many.get_mut(key),
        }
    }

    /// The key must not already be in the map.
    pub fn insert(&mut self, key: Key, value: V) {
        match self {
            Self::Few(few) if few.len() < FEW_MAX => {
                let (Ok(index) | Err(index)) = search(few, &key);
                few.reserve_exact(1);
                few.insert(index, (key, value));
            }
            Self::Few(few) => *self = Self::Many(few.drain(..).chain([(key, value)]).collect()),
            Self::Many(many) => _ = many.insert(key, value),
        }
    }

    pub fn remove(&mut self, key: &Key) {
        match self {
            Self::Few(few) => {
                if let Ok(index) = search(few, key) {
                    few.remove(index);
                }
            }
            Self::Many(many) => _ = many.remove(key),
        }
    }

    pub fn first_in(&self, range: &Range<Key>) -> Option<(&Key, &V)> {
        match self {
            Self::Few(few) => {
                few.iter().find(|(key, _)| range.contains(key)).map(|(key, value)| (key, value))
            }
            Self::Many(many) => many.range(range.clone()).next(),
        }
    }

    pub fn for_each(&self, mut visit: impl FnMut(&Key, &V)) {
        match self {
            Self::Few(few) => {
                for (key, value) in few {
                    visit(key, value);
                }
            }
            Self::Many(many) => {
                for (key, value) in many {
                    visit(key, value);
                }
            }
        }
    }

    pub fn retain(&mut self, mut keeps: impl FnMut(&Key, &mut V) -> bool) {
        match self {
            Self::Few(few) => few.retain_mut(|(key, value)| keeps(key, value)),
            Self::Many(many) => many.retain(keeps),
        }
    }
}
