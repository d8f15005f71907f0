//! What the store needs of a disk. The real one is fjall and a folder of files, and the simulation has its own.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::fault::Fault;
use crate::mailbox::{Key, Value};

#[derive(Clone)]
pub struct Disk {
    pub tables: Arc<dyn Tables>,
    pub segments: Arc<dyn Segments>,
}

/// The records, as of the last checkpoint.
pub trait Tables: Send + Sync {
    fn get(&self, key: &Key) -> Result<Option<Value>, Fault>;

    /// The first records of a range whose keys are all of one kind.
    fn range(&self, range: &Range<Key>, count: usize) -> Result<Vec<(Key, Value)>, Fault>;

    /// Writes and syncs all of these or none. `None` removes a record.
    fn commit(&self, writes: &[(Key, Option<Value>)]) -> Result<(), Fault>;

    /// Writes and syncs new payloads, given in the order of their keys. Each byte goes to the disk only once.
    fn ingest(&self, payloads: &[(Key, Value)]) -> Result<(), Fault>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub thread: usize,
    pub number: usize,
}

/// The files of all journals.
pub trait Segments: Send + Sync {
    fn list(&self) -> io::Result<Vec<SegmentName>>;

    fn read(&self, name: SegmentName) -> io::Result<Vec<u8>>;

    /// Makes an empty one whose name is durable.
    fn create(&self, name: SegmentName) -> io::Result<Box<dyn Segment>>;

    fn open(&self, name: SegmentName) -> io::Result<Box<dyn Segment>>;

    fn remove(&self, name: SegmentName) -> io::Result<()>;
}

/// A segment that is being written, from its start.
pub trait Segment: Send {
    /// Makes the file this long with zeros. It is a multiple of [`BLOCK_BYTES`].
    fn grow(&mut self, bytes: usize) -> io::Result<()>;

    /// It may write zeros over the rest of its last block.
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;

    fn sync(&mut self) -> io::Result<()>;
}

pub const BLOCK_BYTES: usize = 4096;
