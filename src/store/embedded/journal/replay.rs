//! Reads back what a journal holds beyond its last checkpoint.

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;

use super::frame::StoredFrame;
use crate::mailbox::{Key, Value};
use crate::store::embedded::disk::Segments;

pub struct Replay {
    /// The last write to each key.
    pub writes: BTreeMap<Key, Option<Value>>,
    /// The last frame before the first gap.
    pub reached: u64,
    /// The highest frame that a later frame says was synced. If it is beyond `reached`, the journal is damaged.
    /// Otherwise anything after `reached` was torn by a crash, and was never confirmed to a client.
    pub synced: u64,
}

pub fn replay(segments: &dyn Segments, run: u64, thread: usize, checkpointed: u64) -> io::Result<Replay> {
    let files = read_segments(segments, thread)?;
    let frames = frames_in(&files, run);

    let mut writes = BTreeMap::new();
    let mut reached = checkpointed;
    while let Some(frame) = frames.get(&(reached + 1)) {
        writes.extend(frame.writes());
        reached += 1;
    }
    Ok(Replay {
        writes: writes.into_iter().map(|(key, value)| (key, value.map(Value::from))).collect(),
        reached,
        synced: frames.values().map(|frame| frame.synced).max().unwrap_or(0),
    })
}

/// Returns a segment that holds just the given frames of a journal, or `None` if one of them is missing.
pub fn excerpt(
    segments: &dyn Segments,
    run: u64,
    thread: usize,
    numbers: RangeInclusive<u64>,
) -> io::Result<Option<Vec<u8>>> {
    let files = read_segments(segments, thread)?;
    let frames = frames_in(&files, run);
    let wanted = numbers.map(|number| Some(frames.get(&number)?.bytes));
    Ok(wanted.collect::<Option<Vec<_>>>().map(|frames| frames.concat()))
}

fn read_segments(segments: &dyn Segments, thread: usize) -> io::Result<Vec<Vec<u8>>> {
    let names = segments.list()?.into_iter().filter(|name| name.thread == thread);
    names.map(|name| segments.read(name)).collect()
}

fn frames_in(files: &[Vec<u8>], run: u64) -> BTreeMap<u64, StoredFrame<'_>> {
    files
        .iter()
        .flat_map(|file| StoredFrame::find_all(file, run))
        .map(|frame| (frame.number, frame))
        .collect()
}
