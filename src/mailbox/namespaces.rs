//! Stores the small records that links keep for themselves.

use bytes::Bytes;

use super::key::Key;
use super::request::{Namespace, Refusal};
use super::transaction::{Error, Transaction};

const RECORDS_PER_ANSWER: usize = 1024;

/// The prefix of a namespace's keys.
pub fn prefix_of(tx: &Transaction, namespace: Namespace) -> Key {
    match tx.cx.cluster {
        Some(cluster) => Key::NAMESPACES.scoped_namespace(namespace, cluster.nodes.scope),
        None => Key::NAMESPACES.namespace(namespace),
    }
}

/// Sets or removes a record. A full store refuses only a new one.
pub fn put(
    tx: &mut Transaction,
    namespace: Namespace,
    label: u128,
    value: Option<&Bytes>,
) -> Result<(), Error> {
    let key = prefix_of(tx, namespace).label(label);
    if let Err(refusal) = tx.cx.capacity.check()
        && value.is_some()
        && tx.get_bytes(key)?.is_none()
    {
        return Err(refusal.into());
    }
    tx.set(key, value)
}

pub fn swap(
    tx: &mut Transaction,
    namespace: Namespace,
    label: u128,
    old: &Option<Bytes>,
    new: &Bytes,
) -> Result<(), Error> {
    if tx.get(prefix_of(tx, namespace).label(label))? != *old {
        return Err(Refusal::Replaced.into());
    }
    put(tx, namespace, label, Some(new))
}

pub fn scan(
    tx: &Transaction,
    namespace: Namespace,
    after: Option<u128>,
) -> Result<Vec<(u128, Bytes)>, Error> {
    let prefix = prefix_of(tx, namespace);
    let start = after.map_or(prefix, |label| prefix.label(label).successor());
    let records = tx.scan(start..prefix.end(), RECORDS_PER_ANSWER).take(RECORDS_PER_ANSWER);
    records.map(|record| record.map(|(key, value)| (u128::from_be_bytes(key.suffix()), value))).collect()
}
