//! Replays the threads' journals on top of the tables. Unlike recovery, this continues past lost frames.

use std::io;
use std::path::Path;

use super::file::OldFile;
use super::state::Salvage;
use crate::store::embedded::disk::{Segment, SegmentName, Segments};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::journal::{SegmentFolder, replay};
use crate::store::embedded::keys::{self, Run};
use crate::store::embedded::repair::report::Finding;
use crate::store::embedded::repair::staging::Version;
use crate::store::embedded::watermark::parse_journals;

/// After a lost frame, this many are looked for one by one. A longer gap is assumed to be contiguous.
const NEAR_FRAMES: u64 = 16;

/// `watermark` is the line of the `watermark` file that describes the journals.
pub fn read(salvage: &mut Salvage, folder: &Path, watermark: &str) -> Result<(), StorageError> {
    let segments = OldSegments::list_in(folder);
    let stored = salvage.staging.get::<Run>(keys::RUN)?;
    let (noted_run, noted_frames) = parse_journals(watermark).unzip();
    let stored_id = stored.map(|run| run.id);
    // Recovery removes the previous run's segments. So segments of another run than the stored one mean that the tables
    // have lost the record of its start.
    let has_lost_records = salvage.report.summary.has_unreadable;
    let found = Vec::from_iter(segments.names.iter().filter_map(|name| segments.run_of(*name)));
    let run = match stored_id {
        Some(id) if found.contains(&id) || !has_lost_records => Some(id),
        _ => noted_run.or(found.first().copied()),
    };
    let Some(run) = run else { return Ok(()) };

    let noted = if noted_run == Some(run) { noted_frames.unwrap_or_default() } else { Vec::new() };
    let threads = segments.names.iter().map(|name| name.thread + 1).fold(noted.len(), usize::max);
    for thread in 0..threads {
        let journal = Journal { segments: &segments, run, thread };
        let checkpointed = salvage.staging.get(keys::of_thread(keys::CHECKPOINTS, thread))?;
        let mut reached = if stored_id == Some(run) { checkpointed.unwrap_or(0) } else { 0 };
        if has_lost_records {
            reached = journal.rewind(reached);
        }
        loop {
            let replayed = replay(&segments, run, thread, reached)?;
            for (key, value) in replayed.writes {
                salvage.staging.offer(key, Version::LATEST, value.as_deref())?;
            }
            let synced = replayed.synced.max(noted.get(thread).copied().unwrap_or(0));
            if replayed.reached >= synced {
                break;
            }
            reached = journal.end_of_gap(replayed.reached + 1, synced);
            salvage.report.add(Finding::Frames {
                folder: folder.to_owned(),
                thread,
                frames: replayed.reached + 1..=reached,
            });
        }
    }
    Ok(())
}

struct Journal<'a> {
    segments: &'a OldSegments,
    run: u64,
    thread: usize,
}

impl Journal<'_> {
    /// Whether every frame from `after + 1` to `through` can be read.
    fn has_frames(&self, after: u64, through: u64) -> bool {
        replay(self.segments, self.run, self.thread, after).is_ok_and(|replayed| replayed.reached >= through)
    }

    /// The earliest frame after which the journal is still complete up to the checkpoint. Those frames may hold records
    /// that the tables have lost.
    fn rewind(&self, checkpointed: u64) -> u64 {
        partition_point(0, checkpointed, |after| self.has_frames(after, checkpointed))
    }

    /// The last frame of the unreadable gap that starts at `lost`. It is at most `synced`.
    fn end_of_gap(&self, lost: u64, synced: u64) -> u64 {
        let is_end = |frame| self.has_frames(frame, frame + 1);
        let near = synced.min(lost + NEAR_FRAMES);
        (lost..near).find(|frame| is_end(*frame)).unwrap_or_else(|| partition_point(near, synced, is_end))
    }
}

/// A binary search for the lowest number in `low..high` for which `holds` is true, or else `high`. `holds` must stay
/// true from there on.
fn partition_point(mut low: u64, mut high: u64, holds: impl Fn(u64) -> bool) -> u64 {
    while low < high {
        let middle = low.midpoint(high);
        if holds(middle) { high = middle } else { low = middle + 1 }
    }
    low
}

/// The damaged store's segments. Whatever is unreadable in them is treated as missing, and not as an error.
struct OldSegments {
    folder: SegmentFolder,
    names: Vec<SegmentName>,
}

impl OldSegments {
    fn list_in(folder: &Path) -> Self {
        let folder = SegmentFolder(folder.to_owned());
        Self { names: folder.list().unwrap_or_default(), folder }
    }

    fn file(&self, name: SegmentName) -> Option<OldFile> {
        OldFile::open(&self.folder.path(name)).ok()
    }

    /// The id of the run that wrote a segment, which is at the start of each frame.
    fn run_of(&self, name: SegmentName) -> Option<u64> {
        Some(u64::from_le_bytes(self.file(name)?.read(0..8).try_into().ok()?)).filter(|run| *run != 0)
    }
}

impl Segments for OldSegments {
    fn list(&self) -> io::Result<Vec<SegmentName>> {
        Ok(self.names.clone())
    }

    fn read(&self, name: SegmentName) -> io::Result<Vec<u8>> {
        Ok(self.file(name).map(|file| file.read(0..file.size)).unwrap_or_default())
    }

    fn create(&self, _: SegmentName) -> io::Result<Box<dyn Segment>> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn open(&self, _: SegmentName) -> io::Result<Box<dyn Segment>> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn remove(&self, _: SegmentName) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}
