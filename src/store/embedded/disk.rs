//! The store's interface to the disk. In production that is fjall and a folder of journal segments. The simulation has
//! its own implementation.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::error::StorageError;
use crate::mailbox::{Key, Value};

#[derive(Clone)]
pub struct Disk {
    pub tables: Arc<dyn Tables>,
    pub segments: Arc<dyn Segments>,
}

/// The records, as of the last checkpoint.
pub trait Tables: Send + Sync {
    fn get(&self, key: &Key) -> Result<Option<Value>, StorageError>;

    /// Returns the first `count` records of a range. The range's keys must all be of one kind.
    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, StorageError>;

    /// Writes and syncs atomically. A value of `None` removes the record.
    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), StorageError>;

    /// Writes and syncs new payloads, which must be sorted by key. Each byte is written to the disk only once.
    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), StorageError>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub thread: usize,
    pub number: usize,
}

/// The segment files of all threads' journals.
pub trait Segments: Send + Sync {
    fn list(&self) -> io::Result<Vec<SegmentName>>;

    fn read(&self, name: SegmentName) -> io::Result<Vec<u8>>;

    /// Creates an empty segment, and makes its directory entry durable.
    fn create(&self, name: SegmentName) -> io::Result<Box<dyn Segment>>;

    fn open(&self, name: SegmentName) -> io::Result<Box<dyn Segment>>;

    fn remove(&self, name: SegmentName) -> io::Result<()>;
}

/// A segment that is being written sequentially from its start.
pub trait Segment: Send {
    /// Extends the file with zeros to this size, which must be a multiple of [`BLOCK_BYTES`].
    fn grow(&mut self, bytes: usize) -> io::Result<()>;

    /// Writes after the previous append. This may overwrite the rest of the last block with zeros.
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;

    fn sync(&mut self) -> io::Result<()>;
}

pub const BLOCK_BYTES: usize = 4096;
