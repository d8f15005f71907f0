//! Appends frames to a journal's segments, and syncs them. It waits for the disk, so it has a thread of its own.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::frame::Frame;
use crate::store::embedded::disk::{BLOCK_BYTES, Segment, SegmentName, Segments};

/// A sync of a file that has grown must also sync the file system's own journal. So a new segment is filled with
/// zeros this far ahead.
const PREALLOCATE_BYTES: usize = 512 << 10;

pub struct Batch {
    /// If it is empty, this only syncs the frames before it.
    pub frame: Frame,
    pub number: u64,
    pub syncs: bool,
    /// The frames up to this one are no longer needed.
    pub checkpointed: u64,
}

pub struct Writer {
    segments: Arc<dyn Segments>,
    run: u64,
    thread: usize,
    segment_bytes: usize,
    /// Those that have been written, oldest first. The last is the one that is `open`.
    written: VecDeque<Extent>,
    open: Option<Box<dyn Segment>>,
    offset: usize,
    last: u64,
    synced: u64,
}

struct Extent {
    number: usize,
    file_bytes: usize,
    last_frame: u64,
}

impl Writer {
    /// The thread must have no segments yet.
    pub fn new(segments: Arc<dyn Segments>, run: u64, thread: usize, segment_bytes: usize) -> Self {
        Self {
            segments,
            run,
            thread,
            segment_bytes,
            written: VecDeque::new(),
            open: None,
            offset: 0,
            last: 0,
            synced: 0,
        }
    }

    /// Gives the last frame that is durable. After an error it must not be used again.
    pub fn write(&mut self, batch: &mut Batch) -> io::Result<u64> {
        if !batch.frame.is_empty() {
            if self.open.is_none() || self.offset + batch.frame.size() > self.segment_bytes {
                self.next_segment(batch.checkpointed)?;
            }
            self.append(batch.frame.seal(self.run, batch.number, self.synced), batch.number)?;
        }
        if batch.syncs {
            self.sync()?;
        }
        Ok(self.synced)
    }

    fn append(&mut self, bytes: &[u8], number: u64) -> io::Result<()> {
        let (Some(file), Some(extent)) = (&mut self.open, self.written.back_mut()) else {
            return Err(io::ErrorKind::NotFound.into());
        };
        let end = self.offset + bytes.len();
        if end > extent.file_bytes {
            extent.file_bytes =
                (end + PREALLOCATE_BYTES).min(self.segment_bytes).max(end).next_multiple_of(BLOCK_BYTES);
            file.grow(extent.file_bytes)?;
        }
        file.append(bytes)?;
        (self.offset, self.last, extent.last_frame) = (end, number, number);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        if let Some(file) = self.open.as_mut().filter(|_| self.synced < self.last) {
            file.sync()?;
            self.synced = self.last;
        }
        Ok(())
    }

    /// A later sync covers only the open segment, so the last one is synced as it is left.
    fn next_segment(&mut self, checkpointed: u64) -> io::Result<()> {
        self.sync()?;
        let name = |number| SegmentName { thread: self.thread, number };
        let (file, extent) = match self.written.pop_front_if(|oldest| oldest.last_frame <= checkpointed) {
            Some(extent) => (self.segments.open(name(extent.number))?, extent),
            None => {
                let number = self.written.len();
                (self.segments.create(name(number))?, Extent { number, file_bytes: 0, last_frame: 0 })
            }
        };
        self.written.push_back(extent);
        (self.open, self.offset) = (Some(file), 0);
        Ok(())
    }
}
