//! The records as the planner sees them: what is on disk, under the writes that are not yet.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use fjall::Slice;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Fault;
use super::recent::Recent;
use super::records::{Key, Range};

/// A key's new value, or `None` to remove it. Only the last change to a key in a batch reaches the disk.
pub type Writes = BTreeMap<Slice, Option<Slice>>;

pub type Change = Result<(Slice, Option<Slice>), Fault>;

/// What keeps the records: fjall, or the simulation's disk.
pub trait Medium: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Slice>, Fault>;

    /// `kind` is the prefix that the keys in `range` share.
    fn range(&self, kind: Key, range: Range) -> Box<dyn Iterator<Item = Change>>;

    /// Writes all or none. Without `sync` the batch still reaches the kernel, so only a crash of the host can
    /// undo it. That costs nothing promised: an ack is lost and its message sent again, or a step of a fan-out
    /// is redone.
    fn commit(&self, writes: &Writes, sync: bool) -> Result<(), Fault>;
}

pub struct Tables {
    disk: Box<dyn Medium>,
    /// With the committer.
    committing: Arc<Writes>,
    pending: Writes,
    pending_bytes: usize,
    pub recent: Recent,
    scratch: Vec<u8>,
}

impl Tables {
    pub fn new(disk: impl Medium + 'static) -> Self {
        Self {
            disk: Box::new(disk),
            committing: Arc::default(),
            pending: Writes::new(),
            pending_bytes: 0,
            recent: Recent::default(),
            scratch: Vec::new(),
        }
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Fault> {
        let key = key.bytes();
        let recent = is_device(key).then(|| self.recent.get(key)).flatten();
        let value = match recent.or_else(|| self.pending.get(key)).or_else(|| self.committing.get(key)) {
            Some(written) => written.clone(),
            None => self.disk.get(key)?,
        };
        value.as_deref().map(decode).transpose()
    }

    /// The records in `range`, in order. `kind` is the prefix that they share.
    pub fn scan<T: DeserializeOwned>(
        &self,
        kind: Key,
        range: Range,
    ) -> impl Iterator<Item = Result<(Slice, T), Fault>> {
        let stored = self.disk.range(kind, range.clone());
        let [committing, pending] = [&*self.committing, &self.pending]
            .map(|writes| writes.range(range.clone()).map(|(key, value)| Ok((key.clone(), value.clone()))));
        overlay(pending, overlay(committing, stored)).filter_map(|change| match change {
            Ok((key, value)) => value.map(|value| Ok((key, decode(&value)?))),
            Err(fault) => Some(Err(fault)),
        })
    }

    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<(), Fault> {
        self.scratch.clear();
        self.scratch =
            postcard::to_extend(value, std::mem::take(&mut self.scratch)).map_err(|_| Fault::Damaged)?;
        self.write(key, Some(self.scratch.as_slice().into()));
        Ok(())
    }

    /// Puts the value, or removes the key if there is none.
    pub fn set(&mut self, key: Key, value: Option<&impl Serialize>) -> Result<(), Fault> {
        match value {
            Some(value) => self.put(key, value)?,
            None => self.remove(key),
        }
        Ok(())
    }

    pub fn remove(&mut self, key: Key) {
        self.write(key, None);
    }

    fn write(&mut self, key: Key, value: Option<Slice>) {
        let size = |value: &Option<Slice>| key.bytes().len() + value.as_ref().map_or(0, |value| value.len());
        self.pending_bytes += size(&value);
        if is_device(key.bytes()) {
            self.recent.set(key.bytes().into(), value.clone());
        }
        self.pending_bytes -= self.pending.insert(key.bytes().into(), value).as_ref().map_or(0, size);
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    /// Starts a new batch and returns the old one. The one before that must be on disk.
    pub fn seal(&mut self) -> Arc<Writes> {
        self.pending_bytes = 0;
        self.committing = Arc::new(std::mem::take(&mut self.pending));
        self.committing.clone()
    }

    pub fn committed(&mut self) {
        self.committing = Arc::default();
    }
}

fn is_device(key: &[u8]) -> bool {
    key.starts_with(Key::DEVICES.bytes())
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    postcard::from_bytes(bytes).map_err(|_| Fault::Damaged)
}

/// Merges two sorted streams. Where both have a key, `newer` wins.
fn overlay(
    newer: impl Iterator<Item = Change>,
    older: impl Iterator<Item = Change>,
) -> impl Iterator<Item = Change> {
    let (mut newer, mut older) = (newer.peekable(), older.peekable());
    std::iter::from_fn(move || {
        let order = match (newer.peek(), older.peek()) {
            (Some(Ok((new, _))), Some(Ok((old, _)))) => new.cmp(old),
            (None, _) | (_, Some(Err(_))) => Ordering::Greater,
            _ => Ordering::Less,
        };
        if order == Ordering::Equal {
            older.next();
        }
        if order == Ordering::Greater { older.next() } else { newer.next() }
    })
}
