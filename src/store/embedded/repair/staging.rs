//! Collects the latest known value of each record, from files read in any order. It is kept on disk, in a temporary
//! database.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::mailbox::{Key, Value};
use crate::store::embedded::database::Database;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys;

const BATCH_BYTES: usize = 2 << 20;

/// These kinds of record are derived from others, so they are rebuilt rather than salvaged.
const DERIVED: [Key; 7] = [
    Key::COLLAPSING,
    Key::GROUPS,
    Key::HOLDERS,
    Key::REFERENCES,
    keys::DEADLINES,
    keys::GARBAGE,
    keys::WATERMARK,
];

#[derive(Clone, Deserialize, Serialize)]
pub struct Version {
    /// fjall's sequence number.
    pub sequence: u64,
    /// `None` if the record was removed.
    pub value: Option<bytes::Bytes>,
}

impl Version {
    /// A sequence number above all of fjall's, for the journalled writes that are newer than the tables.
    pub const LATEST: u64 = u64::MAX;

    pub fn decode<T: DeserializeOwned>(&self) -> Option<T> {
        postcard::from_bytes(self.value.as_deref()?).ok()
    }
}

/// A staged payload. Most are left in their old file until they are needed.
#[derive(Deserialize, Serialize)]
pub enum Payload {
    Here(bytes::Bytes),
    /// A failing disk may not return the same bytes twice, so they have a checksum.
    InFile {
        file: PathBuf,
        bytes: Range<u64>,
        checksum: u64,
    },
}

pub struct Staging {
    database: Database,
    batch: BTreeMap<Key, Version>,
    batch_bytes: usize,
}

impl Staging {
    pub fn new(database: Database) -> Self {
        Self { database, batch: BTreeMap::new(), batch_bytes: 0 }
    }

    /// Stages a version of a record, unless a later one is already known.
    pub fn offer(&mut self, key: Key, sequence: u64, value: Option<&[u8]>) -> Result<(), StorageError> {
        let value = value.map(bytes::Bytes::copy_from_slice);
        if key.is_a(Key::PAYLOADS) {
            return value.map_or(Ok(()), |payload| self.offer_payload(key, &Payload::Here(payload)));
        }
        if DERIVED.iter().any(|kind| key.is_a(*kind))
            || self.version(key)?.is_some_and(|known| known.sequence > sequence)
        {
            return Ok(());
        }
        self.put(key, Version { sequence, value })
    }

    /// Stages a payload. A payload never changes, and is saved only if its message is, so any copy will do.
    pub fn offer_payload(&mut self, key: Key, payload: &Payload) -> Result<(), StorageError> {
        self.put(key, Version { sequence: 0, value: Some(postcard::to_allocvec(payload)?.into()) })
    }

    /// Stages `value` only if the record is missing or cannot be decoded.
    pub fn insert_if_missing<T: Serialize + DeserializeOwned>(
        &mut self,
        key: Key,
        value: &T,
    ) -> Result<(), StorageError> {
        if self.get::<T>(key)?.is_some() {
            return Ok(());
        }
        self.put(
            key,
            Version { sequence: Version::LATEST, value: Some(postcard::to_allocvec(value)?.into()) },
        )
    }

    fn put(&mut self, key: Key, version: Version) -> Result<(), StorageError> {
        self.batch_bytes +=
            size_of::<(Key, Version)>() + version.value.as_ref().map_or(0, |value| value.len());
        self.batch.insert(key, version);
        if self.batch_bytes >= BATCH_BYTES { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<(), StorageError> {
        self.batch_bytes = 0;
        let encode = |(key, version)| Ok((key, Some(Value::from(postcard::to_allocvec(&version)?))));
        let writes: Result<Vec<_>, StorageError> =
            std::mem::take(&mut self.batch).into_iter().map(encode).collect();
        self.database.commit(&writes?)
    }

    pub fn version(&self, key: Key) -> Result<Option<Version>, StorageError> {
        match self.batch.get(&key) {
            Some(version) => Ok(Some(version.clone())),
            None => Ok(self.database.get(&key)?.map(|bytes| postcard::from_bytes(&bytes)).transpose()?),
        }
    }

    /// A record that cannot be decoded counts as lost.
    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, StorageError> {
        Ok(self.version(key)?.and_then(|version| version.decode()))
    }

    /// Iterates in key order over the records with a prefix, and skips removed ones.
    pub fn scan(
        &mut self,
        prefix: Key,
    ) -> Result<impl Iterator<Item = Result<(Key, Version), StorageError>> + use<>, StorageError> {
        self.commit()?;
        let records = self.database.keyspace(&prefix).prefix(prefix.bytes()).map(|record| {
            let (key, value) = record.into_inner()?;
            Ok((
                Key::parse(&key).ok_or(StorageError::DamagedRecord)?,
                postcard::from_bytes::<Version>(&value)?,
            ))
        });
        Ok(records.filter(|record| !matches!(record, Ok((_, Version { value: None, .. })))))
    }
}
