//! The last known value of each record, gathered from files in any order. It is kept on disk, in a store of its own.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::mailbox::{Key, Value};
use crate::store::embedded::database::Database;
use crate::store::embedded::disk::Tables;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys;

const BATCH_BYTES: usize = 2 << 20;

/// These follow from other records, and are made anew.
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
    /// Above all of fjall's, for what a journal has beyond the tables.
    pub const LATEST: u64 = u64::MAX;

    pub fn decode<T: DeserializeOwned>(&self) -> Option<T> {
        postcard::from_bytes(self.value.as_deref()?).ok()
    }
}

/// The value of a payload's record. Most stay where they are until they are needed.
#[derive(Deserialize, Serialize)]
pub enum Payload {
    Here(bytes::Bytes),
    /// A failing disk may not give the same bytes twice, so they have a checksum.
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

    /// Keeps a record's value, unless a later one is known.
    pub fn offer(&mut self, key: Key, sequence: u64, value: Option<&[u8]>) -> Result<(), Fault> {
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

    /// A payload never changes, and is saved only if its message is. So any copy will do.
    pub fn offer_payload(&mut self, key: Key, payload: &Payload) -> Result<(), Fault> {
        self.put(key, Version { sequence: 0, value: Some(postcard::to_allocvec(payload)?.into()) })
    }

    /// Stands in for a record that is not there, or cannot be decoded.
    pub fn supply<T: Serialize + DeserializeOwned>(&mut self, key: Key, value: &T) -> Result<(), Fault> {
        if self.get::<T>(key)?.is_some() {
            return Ok(());
        }
        self.put(
            key,
            Version { sequence: Version::LATEST, value: Some(postcard::to_allocvec(value)?.into()) },
        )
    }

    fn put(&mut self, key: Key, version: Version) -> Result<(), Fault> {
        self.batch_bytes +=
            size_of::<(Key, Version)>() + version.value.as_ref().map_or(0, |value| value.len());
        self.batch.insert(key, version);
        if self.batch_bytes >= BATCH_BYTES { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<(), Fault> {
        self.batch_bytes = 0;
        let encode = |(key, version)| Ok((key, Some(Value::from(postcard::to_allocvec(&version)?))));
        let writes: Result<Vec<_>, Fault> = std::mem::take(&mut self.batch).into_iter().map(encode).collect();
        self.database.commit(&writes?)
    }

    pub fn version(&self, key: Key) -> Result<Option<Version>, Fault> {
        match self.batch.get(&key) {
            Some(version) => Ok(Some(version.clone())),
            None => Ok(self.database.get(&key)?.map(|bytes| postcard::from_bytes(&bytes)).transpose()?),
        }
    }

    /// A record that cannot be decoded counts as lost.
    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Fault> {
        Ok(self.version(key)?.and_then(|version| version.decode()))
    }

    /// The records with a prefix that have not been removed, in order.
    pub fn scan(
        &mut self,
        prefix: Key,
    ) -> Result<impl Iterator<Item = Result<(Key, Version), Fault>> + use<>, Fault> {
        self.commit()?;
        let records = self.database.keyspace(&prefix).prefix(prefix.bytes()).map(|record| {
            let (key, value) = record.into_inner()?;
            Ok((Key::parse(&key).ok_or(Fault::Damaged)?, postcard::from_bytes::<Version>(&value)?))
        });
        Ok(records.filter(|record| !matches!(record, Ok((_, Version { value: None, .. })))))
    }
}
