//! Keeps the links' own small records, which the store does not look inside.

use bytes::Bytes;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Key, label_in};
use crate::store::{Answer, Namespace, Refusal, Reply};

const RECORDS_PER_ANSWER: usize = 1024;

/// What a record is taken to cost on disk beside its value.
const RECORD_OVERHEAD_BYTES: usize = 32;

impl Ledger {
    pub fn shelve(
        &mut self,
        namespace: Namespace,
        label: u128,
        value: Option<Bytes>,
    ) -> Result<Reply, Fault> {
        let key = Key::SHELVES.namespace(namespace).label(label);
        match (self.tables.get::<Bytes>(key)?, self.admit()) {
            (Some(old), _) => self.space.freed(Key::SHELVES, old.len() + RECORD_OVERHEAD_BYTES),
            (None, Err(full)) if value.is_some() => return Ok(Err(full)),
            (None, _) => {}
        }
        self.tables.set(key, value.as_ref()).map(|()| Ok(Answer::Done))
    }

    pub fn swap(
        &mut self,
        namespace: Namespace,
        label: u128,
        old: Option<Bytes>,
        new: Bytes,
    ) -> Result<Reply, Fault> {
        let is_expected = self.tables.get(Key::SHELVES.namespace(namespace).label(label))? == old;
        if is_expected { self.shelve(namespace, label, Some(new)) } else { Ok(Err(Refusal::Replaced)) }
    }

    pub fn browse(&self, namespace: Namespace, after: Option<u128>) -> Result<Reply, Fault> {
        let prefix = Key::SHELVES.namespace(namespace);
        let records = self.tables.scan(prefix, prefix.after(after.map(|label| prefix.label(label))));
        let labelled = records.take(RECORDS_PER_ANSWER).map(|record| {
            let (key, value) = record?;
            Ok((label_in(&key).ok_or(Fault::Damaged)?, value))
        });
        Ok(Ok(Answer::Records(labelled.collect::<Result<_, Fault>>()?)))
    }
}
