//! Appends frames to a journal's segments, and syncs them. This blocks on the disk, so it has a thread of its own.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::frame::Frame;
use crate::store::embedded::disk::{BLOCK_BYTES, Segment, SegmentName, Segments};

/// A sync of a file that has grown must also sync the file system's own journal. So a new segment is filled with
/// zeros this far ahead.
const PREALLOCATE_BYTES: usize = 512 << 10;

pub struct Batch {
    /// If the frame is empty, the batch only syncs the frames before it.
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
    /// The segments in use, oldest first. The last one is `open`.
    written: VecDeque<SegmentInfo>,
    open: Option<Box<dyn Segment>>,
    offset: usize,
    last: u64,
    synced: u64,
}

struct SegmentInfo {
    number: usize,
    file_bytes: usize,
    last_frame: u64,
}

impl Writer {
    /// The thread's journal must have no segments yet.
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

    /// Returns the last durable frame. The writer must not be used again after an error.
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
        let (Some(file), Some(segment)) = (&mut self.open, self.written.back_mut()) else {
            return Err(io::ErrorKind::NotFound.into());
        };
        let end = self.offset + bytes.len();
        if end > segment.file_bytes {
            segment.file_bytes =
                (end + PREALLOCATE_BYTES).min(self.segment_bytes).max(end).next_multiple_of(BLOCK_BYTES);
            file.grow(segment.file_bytes)?;
        }
        file.append(bytes)?;
        self.offset = end;
        self.last = number;
        segment.last_frame = number;
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        if self.synced < self.last
            && let Some(file) = &mut self.open
        {
            file.sync()?;
            self.synced = self.last;
        }
        Ok(())
    }

    /// Moves to a reusable or new segment. The current one is synced first, since later syncs cover only the open
    /// segment.
    fn next_segment(&mut self, checkpointed: u64) -> io::Result<()> {
        self.sync()?;
        let name = |number| SegmentName { thread: self.thread, number };
        let (file, segment) = match self.written.pop_front_if(|oldest| oldest.last_frame <= checkpointed) {
            Some(segment) => (self.segments.open(name(segment.number))?, segment),
            None => {
                let number = self.written.len();
                (self.segments.create(name(number))?, SegmentInfo { number, file_bytes: 0, last_frame: 0 })
            }
        };
        self.written.push_back(segment);
        self.open = Some(file);
        self.offset = 0;
        Ok(())
    }
}
