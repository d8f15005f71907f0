//! Reads back what a journal holds beyond its last checkpoint.

use std::collections::BTreeMap;
use std::io;

use super::frame::StoredFrame;
use crate::mailbox::{Key, Value};
use crate::store::embedded::disk::Segments;

pub struct Replay {
    /// The last write to each key.
    pub writes: BTreeMap<Key, Option<Value>>,
    /// The last frame before the first that is missing.
    pub reached: u64,
    /// The last frame that another says was synced. If that was not `reached`, the journal is damaged. Otherwise
    /// whatever lies beyond was torn by a crash, and nobody was told of it.
    pub synced: u64,
}

pub fn replay(segments: &dyn Segments, run: u64, thread: usize, checkpointed: u64) -> io::Result<Replay> {
    let names = segments.list()?.into_iter().filter(|name| name.thread == thread);
    let files = names.map(|name| segments.read(name)).collect::<io::Result<Vec<_>>>()?;
    let frames = files.iter().flat_map(|file| StoredFrame::find_all(file, run));
    let frames = BTreeMap::from_iter(frames.map(|frame| (frame.number, frame)));

    let (mut writes, mut reached) = (BTreeMap::new(), checkpointed);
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
