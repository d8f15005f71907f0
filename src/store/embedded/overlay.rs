//! The tables as a read-only run sees them: what recovery would have committed is kept in memory, on top of the real
//! tables.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::disk::Tables;
use super::error::StorageError;
use crate::mailbox::{Key, Value};

pub struct Overlay {
    below: Arc<dyn Tables>,
    /// A value of `None` hides the record in the tables below.
    records: BTreeMap<Key, Option<Value>>,
}

impl Overlay {
    pub fn new(below: Arc<dyn Tables>, records: BTreeMap<Key, Option<Value>>) -> Self {
        Self { below, records }
    }

    /// The size of the keys and values that are held in memory.
    pub fn bytes(&self) -> usize {
        let value_bytes = |value: &Option<Value>| value.as_ref().map_or(0, |value| value.len());
        self.records.iter().map(|(key, value)| key.bytes().len() + value_bytes(value)).sum()
    }
}

impl Tables for Overlay {
    fn get(&self, key: &Key) -> Result<Option<Value>, StorageError> {
        self.records.get(key).map_or_else(|| self.below.get(key), |value| Ok(value.clone()))
    }

    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, StorageError> {
        let mut found = Vec::new();
        let mut start = range.start;
        while found.len() < count && start < range.end {
            let wanted = count - found.len();
            let below = self.below.range(&(start..range.end), wanted)?;
            // If the tables returned as many records as were asked for, they may have more after the last one.
            let end = match below.last() {
                Some((key, _)) if below.len() == wanted => key.successor(),
                _ => range.end,
            };
            let own = self.records.range(start..end).filter_map(|(key, value)| Some((*key, value.clone()?)));
            found.extend(own.take(wanted));
            found.extend(below.into_iter().filter(|(key, _)| !self.records.contains_key(key)));
            start = end;
        }
        found.sort_unstable_by_key(|(key, _)| *key);
        found.truncate(count);
        Ok(found)
    }

    fn commit(&self, _: &[(Key, Option<Value>)]) -> Result<(), StorageError> {
        Err(io::Error::from(io::ErrorKind::ReadOnlyFilesystem).into())
    }

    fn ingest(&self, _: &[(Key, Value)]) -> Result<(), StorageError> {
        self.commit(&[])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    struct Plain(BTreeMap<Key, Option<Value>>);

    impl Tables for Plain {
        fn get(&self, key: &Key) -> Result<Option<Value>, StorageError> {
            Ok(self.0.get(key).cloned().flatten())
        }

        fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, StorageError> {
            let present = self.0.range(range.clone()).filter_map(|(key, value)| Some((*key, value.clone()?)));
            Ok(present.take(count).collect())
        }

        fn commit(&self, _: &[(Key, Option<Value>)]) -> Result<(), StorageError> {
            unreachable!()
        }

        fn ingest(&self, _: &[(Key, Value)]) -> Result<(), StorageError> {
            unreachable!()
        }
    }

    fn records() -> impl Strategy<Value = Vec<(Key, Option<Value>)>> {
        let record = |(key, value): (u8, Option<u8>)| {
            (Key::MAIL.with(&[key]), value.map(|value| Value::from(&[value][..])))
        };
        prop::collection::vec((0..30u8, any::<Option<u8>>()).prop_map(record), 0..40)
    }

    proptest! {
        #[test]
        fn it_reads_as_the_tables_would_after_a_commit(old in records(), new in records(), start in 0..30u8, count in 1..20usize) {
            let committed = Plain(old.iter().chain(&new).cloned().collect());
            let overlay = Overlay::new(Arc::new(Plain(old.into_iter().collect())), new.into_iter().collect());
            let range = Key::MAIL.with(&[start])..Key::MAIL.end();
            prop_assert_eq!(overlay.range(&range, count).unwrap(), committed.range(&range, count).unwrap());
            prop_assert_eq!(overlay.get(&range.start).unwrap(), committed.get(&range.start).unwrap());
        }
    }
}
