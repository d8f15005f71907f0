//! The records of one bucket that a batch of operations has needed so far.
//!
//! Each fetch reads every head again, in the same atomic step as whatever else it reads. So the whole snapshot was
//! true at one moment, and an answer that writes nothing needs no further check.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use redis::Value;

use super::blobs::{self, string};
use super::document::{
    Document, Head, document_name, is_fan_outs_document, overflow_bounds, read_overflow_member,
};
use super::key_map::KeyMap;
use crate::mailbox::{Key, Read, Records, Write};
use crate::model::MessageId;
use crate::store::redis::backend::{Call, Script};
use crate::store::redis::keys::{self, Bucket, Keys};
use crate::store::redis::node::StoreId;

#[derive(Default)]
pub struct Snapshot {
    pub documents: KeyMap<Document>,
    /// The records that are in no document. No guard covers them, so the rules must not base a write on a blob whose
    /// concurrent change would make that write wrong.
    blobs: BTreeMap<Key, Option<Bytes>>,
    pub blob_writes: BTreeMap<Key, Write>,
    /// Every read of an overflow so far.
    scans: Vec<Scan>,
    /// Whether another node has changed one of the documents.
    is_contended: bool,
    /// What the next fetch is to add.
    wanted: Wanted,
}

#[derive(Default)]
struct Wanted {
    documents: Vec<Key>,
    blobs: BTreeSet<Key>,
    scans: Vec<Scan>,
}

#[derive(Clone, PartialEq)]
struct Scan {
    document: Key,
    range: Range<Key>,
    count: usize,
}

pub enum FetchError {
    /// The bucket lacks the store's id, so its data is lost.
    Lost,
    BadReply,
}

impl Snapshot {
    /// Makes a snapshot whose first fetch reads these documents.
    pub fn of(names: impl Iterator<Item = Key>) -> Self {
        let mut snapshot = Self::default();
        for name in names {
            snapshot.documents.insert(name, Document::default());
        }
        snapshot
    }

    /// Adds the records that the rules lack to the next fetch.
    pub fn want(&mut self, reads: Vec<Read>) {
        for read in reads {
            let (range, count) = match read {
                Read::Key(key) => (key..key.successor(), 1),
                Read::Range { range, count } => (range, count),
            };
            let Some(name) = document_name(&range.start) else {
                self.wanted.blobs.insert(range.start);
                continue;
            };
            let Some(document) = self.documents.get(&name) else {
                self.wanted.documents.push(name);
                continue;
            };
            // Each further scan at least doubles what has been read, so that the rules are run again only a few times.
            let is_point = range.end == range.start.successor();
            let scan = Scan {
                document: name,
                range,
                count: if is_point { 1 } else { count.max(document.overflow.len()).max(1) },
            };
            if is_point || !self.wanted.scans.contains(&scan) {
                self.wanted.scans.push(scan);
            }
        }
    }

    /// Makes every later fetch repeat the earlier scans.
    pub fn note_conflict(&mut self) {
        self.is_contended = true;
    }

    /// Returns the call that fetches what is wanted. Its reply must be passed to [`Self::end_fetch`].
    pub fn begin_fetch(&mut self, keys: &Keys, bucket: Bucket) -> Call {
        for name in std::mem::take(&mut self.wanted.documents) {
            self.documents.insert(name, Document::default());
        }
        if self.is_contended {
            // A change to a document invalidates its scans. Unless all are repeated together, each fetch could
            // invalidate the last one's for ever.
            self.wanted.scans.append(&mut self.scans);
        }
        // A document that does not exist has no version to show that it is unchanged, so each fetch invalidates the
        // blobs that were absent. Unless they are all read again, two operations could invalidate each other's blobs
        // for ever.
        self.wanted.blobs.extend(self.blobs.iter().filter(|(_, blob)| blob.is_none()).map(|(key, _)| *key));
        let heads = self.documents.entries().iter().map(|(name, _)| keys.head(bucket, name));
        let strings = std::iter::once(keys.named(bucket, keys::STORE)).chain(heads);
        if self.wanted.scans.is_empty() && self.wanted.blobs.is_empty() {
            return Call::Get(strings.collect());
        }
        let mut script = Script::default();
        for key in strings {
            script.add("GET", key);
        }
        for Scan { document, range, count } in &self.wanted.scans {
            let [from, until] = overflow_bounds(document, range);
            let command = script.add("ZRANGE", keys.overflow(bucket, document)).bytes(from).bytes(until);
            command.arg("BYLEX").arg("LIMIT").arg(0).arg((*count).min(i32::MAX as usize));
        }
        for key in &self.wanted.blobs {
            blobs::add_read(&mut script, keys, bucket, key);
        }
        Call::Script(script)
    }

    pub fn end_fetch(&mut self, value: Value, store_id: StoreId) -> Result<(), FetchError> {
        let Value::Array(results) = value else { return Err(FetchError::BadReply) };
        let mut results = results.into_iter();
        let mut next = || results.next().ok_or(FetchError::BadReply);
        if string(next()?).as_deref() != Some(&store_id) {
            return Err(FetchError::Lost);
        }
        for (name, document) in self.documents.iter_mut() {
            let stored = string(next()?);
            let version = stored
                .as_ref()
                .and_then(|stored| stored.first_chunk())
                .map(|bytes| MessageId(u64::from_be_bytes(*bytes)));
            if version.is_some() && version == document.head.version {
                continue;
            }
            self.is_contended |= document.head.version.is_some();
            // A blob that an earlier version lacked may be there now.
            self.blobs.retain(|_, blob| blob.is_some());
            if document.head.version.is_some() && is_fan_outs_document(name) {
                // The change may be a recall, which also marks its broadcast.
                self.blobs.retain(|key, _| !key.is_a(Key::BROADCASTS));
            }
            *document = match stored {
                None => Document::default(),
                Some(stored) => match Head::read(name, stored) {
                    Some(head) => Document { head, ..Document::default() },
                    None => Document { is_damaged: true, ..Document::default() },
                },
            };
        }
        for scan in std::mem::take(&mut self.wanted.scans) {
            let (Value::Array(members), Some(document)) = (next()?, self.documents.get_mut(&scan.document))
            else {
                return Err(FetchError::BadReply);
            };
            add_scan(document, &scan, members);
            self.scans.push(scan);
        }
        for key in std::mem::take(&mut self.wanted.blobs) {
            self.blobs.insert(key, blobs::record(&key, next()?));
        }
        Ok(())
    }

    /// Returns an id that is no less than any in these documents.
    pub fn newest_version(&self) -> MessageId {
        self.documents
            .entries()
            .iter()
            .filter_map(|(_, document)| document.head.version)
            .max()
            .unwrap_or_default()
    }

    /// Whether any of the `reads` is of a damaged document, so that fetching it again would not help.
    pub fn is_damaged(&self, reads: &[Read]) -> bool {
        reads.iter().any(|(Read::Key(key) | Read::Range { range: Range { start: key, .. }, .. })| {
            document_name(key)
                .and_then(|name| self.documents.get(&name))
                .is_some_and(|document| document.is_damaged)
        })
    }

    /// Returns what must be fetched before the `writes` can be made. A write must know if it replaces a record in an
    /// overflow.
    pub fn reads_before(&self, writes: &BTreeMap<Key, Write>) -> Vec<Read> {
        let is_known = |key: &Key, write: &Write| match document_name(key) {
            Some(_) => {
                self.document_of(key).is_some_and(|document| write.is_new || document.get(key).is_some())
            }
            None => true,
        };
        writes.iter().filter(|(key, write)| !is_known(key, write)).map(|(key, _)| Read::Key(*key)).collect()
    }

    /// Applies writes to the snapshot, where the batch's later operations see them.
    pub fn write(&mut self, writes: BTreeMap<Key, Write>) {
        for (key, write) in writes {
            match document_name(&key).and_then(|name| self.documents.get_mut(&name)) {
                Some(document) => document.writes.insert(key, write.value),
                None => _ = self.blob_writes.insert(key, write),
            }
        }
    }

    pub fn discard_writes(&mut self) {
        self.blob_writes.clear();
        for (_, document) in self.documents.iter_mut() {
            document.writes.clear();
        }
    }

    fn document_of(&self, key: &Key) -> Option<&Document> {
        self.documents.get(&document_name(key)?).filter(|document| !document.is_damaged)
    }
}

impl Records for Snapshot {
    fn get(&self, key: &Key) -> Option<Option<&[u8]>> {
        if !blobs::is_blob(key) {
            return self.document_of(key)?.get(key);
        }
        match self.blob_writes.get(key) {
            Some(write) => Some(write.value.as_deref()),
            None => self.blobs.get(key).map(Option::as_deref),
        }
    }

    fn first(&self, range: &Range<Key>) -> Result<Option<(Key, &[u8])>, Key> {
        self.document_of(&range.start).ok_or(range.start)?.first(range)
    }
}

fn add_scan(document: &mut Document, scan: &Scan, members: Vec<Value>) {
    let mut range = scan.range.clone();
    let is_truncated = members.len() == scan.count;
    for member in members {
        let Some((key, value)) =
            string(member).and_then(|member| read_overflow_member(&scan.document, member))
        else {
            document.is_damaged = true;
            return;
        };
        if is_truncated {
            range.end = key.successor();
        }
        document.overflow.insert(key, value);
    }
    document.covered.push(range);
}
