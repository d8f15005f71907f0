//! An ordered map in one allocation. Most of these maps hold one to three entries, for which a B-tree's node is
//! large.

use crate::mailbox::Key;

#[derive(Clone, Debug, PartialEq)]
pub struct KeyMap<V>(Vec<(Key, V)>);

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<V> KeyMap<V> {
    /// Returns `None` unless the keys are strictly ascending.
    pub fn from_sorted(entries: Vec<(Key, V)>) -> Option<Self> {
        entries.is_sorted_by(|(one, _), (next, _)| one < next).then_some(Self(entries))
    }

    pub fn entries(&self) -> &[(Key, V)] {
        &self.0
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&Key, &mut V)> {
        self.0.iter_mut().map(|(key, value)| (&*key, value))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn position(&self, key: &Key) -> Result<usize, usize> {
        self.0.binary_search_by(|(other, _)| other.cmp(key))
    }

    pub fn get(&self, key: &Key) -> Option<&V> {
        Some(&self.0[self.position(key).ok()?].1)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut V> {
        self.position(key).ok().map(|index| &mut self.0[index].1)
    }

    /// Returns the least key that is no less than `key`.
    pub fn first_from(&self, key: &Key) -> Option<&Key> {
        let (Ok(index) | Err(index)) = self.position(key);
        self.0.get(index).map(|(key, _)| key)
    }

    pub fn insert(&mut self, key: Key, value: V) {
        match self.position(&key) {
            Ok(index) => self.0[index].1 = value,
            Err(index) => self.0.insert(index, (key, value)),
        }
    }

    pub fn remove(&mut self, key: &Key) {
        if let Ok(index) = self.position(key) {
            self.0.remove(index);
        }
    }

    pub fn remove_kind(&mut self, kind: u8) -> Vec<(Key, V)> {
        self.0.extract_if(.., |(key, _)| key.kind() == kind).collect()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Converts each value into a new map, which has capacity for `more` further entries.
    pub fn map<'a, W>(&'a self, more: usize, convert: impl Fn(&'a V) -> W) -> KeyMap<W> {
        let mut entries = Vec::with_capacity(self.0.len() + more);
        entries.extend(self.0.iter().map(|(key, value)| (*key, convert(value))));
        KeyMap(entries)
    }
}
