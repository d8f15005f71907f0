//! Replays the threads' journals over the tables. Unlike recovery, it goes on past frames that are lost.

use std::io;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::Salvage;
use super::file::OldFile;
use crate::store::embedded::disk::{Segment, SegmentName, Segments};
use crate::store::embedded::fault::Fault;
use crate::store::embedded::journal::{Folder, replay};
use crate::store::embedded::keys::{self, Run};
use crate::store::embedded::repair::report::Finding;
use crate::store::embedded::repair::staging::Version;

/// After a lost frame, this many are looked for one by one. A longer gap is taken to be all of a piece.
const NEAR_FRAMES: u64 = 16;

/// `watermark` is that file's line about the journals.
pub fn read(salvage: &mut Salvage, folder: &Path, watermark: &str) -> Result<(), Fault> {
    let segments = OldSegments { folder, names: Folder(folder.to_owned()).list().unwrap_or_default() };
    let (stored, noted) = (salvage.staging.get::<Run>(keys::RUN)?, parse_watermark(watermark));
    let stored_id = stored.map(|run| run.id);
    // Recovery removes the last run's segments, so those of another run show that the tables have lost this one's start.
    let has_lost_records = salvage.report.summary.has_unreadable;
    let found = Vec::from_iter(segments.names.iter().filter_map(|name| segments.run_of(*name)));
    let run = match stored_id {
        Some(id) if found.contains(&id) || !has_lost_records => Some(id),
        _ => noted.first().or(found.first()).copied(),
    };
    let Some(run) = run else { return Ok(()) };

    let noted = noted.strip_prefix(&[run]).unwrap_or_default();
    let threads = segments.names.iter().map(|name| name.thread + 1).fold(noted.len(), usize::max);
    for thread in 0..threads {
        let journal = Journal { segments: &segments, run, thread };
        let checkpointed = salvage.staging.get(keys::of_thread(keys::CHECKPOINTS, thread))?;
        let mut reached = checkpointed.filter(|_| stored_id == Some(run)).unwrap_or(0);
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

/// The run, and then each thread's last synced frame. It is empty if the line is damaged.
fn parse_watermark(line: &str) -> Vec<u64> {
    let Some(end) = line.rfind(' ') else { return Vec::new() };
    let (numbers, checksum) = line.split_at(end + 1);
    let parse = |number| u64::from_str_radix(number, 16).ok();
    let is_sound = parse(checksum) == Some(xxh3_64(numbers.as_bytes()));
    numbers.split_whitespace().filter(|_| is_sound).filter_map(parse).collect()
}

struct Journal<'a> {
    segments: &'a OldSegments<'a>,
    run: u64,
    thread: usize,
}

impl Journal<'_> {
    /// Whether every frame after the one, and up to the other, can be read.
    fn has_frames(&self, after: u64, through: u64) -> bool {
        replay(self.segments, self.run, self.thread, after).is_ok_and(|replayed| replayed.reached >= through)
    }

    /// How far back the frames before a checkpoint have yet to be written over. They may have what the tables have lost.
    fn rewind(&self, checkpointed: u64) -> u64 {
        first_that(0, checkpointed, |after| self.has_frames(after, checkpointed))
    }

    /// The last of the frames from `lost` on that cannot be read, up to `synced`.
    fn end_of_gap(&self, lost: u64, synced: u64) -> u64 {
        let (is_end, near) = (|frame| self.has_frames(frame, frame + 1), synced.min(lost + NEAR_FRAMES));
        (lost..near).find(|frame| is_end(*frame)).unwrap_or_else(|| first_that(near, synced, is_end))
    }
}

/// The least number from `low` on for which something holds that then goes on holding, or else `high`.
fn first_that(mut low: u64, mut high: u64, holds: impl Fn(u64) -> bool) -> u64 {
    while low < high {
        let middle = low.midpoint(high);
        if holds(middle) { high = middle } else { low = middle + 1 }
    }
    low
}

/// What cannot be read of them is only missing.
struct OldSegments<'a> {
    folder: &'a Path,
    names: Vec<SegmentName>,
}

impl OldSegments<'_> {
    fn file(&self, SegmentName { thread, number }: SegmentName) -> Option<OldFile> {
        OldFile::open(&self.folder.join(format!("{thread}-{number}.jnl"))).ok()
    }

    /// Each frame starts with its run.
    fn run_of(&self, name: SegmentName) -> Option<u64> {
        Some(u64::from_le_bytes(self.file(name)?.read(0..8).try_into().ok()?)).filter(|run| *run != 0)
    }
}

impl Segments for OldSegments<'_> {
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
