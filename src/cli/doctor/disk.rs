//! Times syncs on the data directory's file system, in a scratch file. The store is never opened or created.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// The measurement ends after so many syncs, or after [`TIME_LIMIT`].
const SYNCS: usize = 31;
pub const TIME_LIMIT: Duration = Duration::from_secs(1);

const BLOCK_BYTES: usize = 4096;

/// File systems' magic numbers, from `linux/magic.h`.
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const BTRFS: u32 = 0x9123_683e;

#[derive(Clone, Debug, PartialEq)]
pub enum SyncTime {
    /// The median time to write a block and sync it.
    Median(Duration),
    /// No sync could be timed within [`TIME_LIMIT`].
    TimedOut,
    /// The file system is in RAM, where a sync does nothing.
    InMemory,
    /// The scratch file could not be made or written in this folder.
    Unwritable { folder: PathBuf, cause: String },
}

pub fn time_syncs(data_dir: &Path) -> SyncTime {
    let folder = nearest_existing(data_dir);
    measure(folder)
        .unwrap_or_else(|error| SyncTime::Unwritable { folder: folder.to_owned(), cause: error.to_string() })
}

/// The directory itself, or else the ancestor in which a server would create it.
fn nearest_existing(directory: &Path) -> &Path {
    let is_missing =
        |path: &Path| path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
    directory.ancestors().find(|path| !is_missing(path)).unwrap_or(Path::new("."))
}

fn measure(folder: &Path) -> io::Result<SyncTime> {
    let deadline = Instant::now() + TIME_LIMIT;
    let file_system = rustix::fs::statfs(folder)?.f_type as u32;
    if matches!(file_system, TMPFS | RAMFS) {
        return Ok(SyncTime::InMemory);
    }
    let scratch = ScratchFile::create(folder, file_system)?;
    // A sync cannot be interrupted, so another thread makes them while this one keeps the time limit.
    let (file, (sender, receiver)) = (scratch.file.try_clone()?, mpsc::channel());
    std::thread::Builder::new().spawn(move || {
        if let Err(error) = sync_repeatedly(&file, |time| sender.send(Ok(time)).is_ok()) {
            _ = sender.send(Err(error));
        }
    })?;
    let mut times = Vec::new();
    while let Ok(time) = receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
        times.push(time?);
    }
    times.sort();
    Ok(times.get(times.len() / 2).copied().map_or(SyncTime::TimedOut, SyncTime::Median))
}

/// Gives each sync's time to `report`, and stops early once that returns false.
fn sync_repeatedly(file: &File, report: impl Fn(Duration) -> bool) -> io::Result<()> {
    // The journal overwrites blocks that it has filled ahead, which is cheaper to sync than a growing file.
    file.write_all_at(&vec![0; SYNCS * BLOCK_BYTES], 0)?;
    file.sync_data()?;
    for block in 0..SYNCS {
        let started_at = Instant::now();
        file.write_all_at(&[0xa5; BLOCK_BYTES], (block * BLOCK_BYTES) as u64)?;
        file.sync_data()?;
        if !report(started_at.elapsed()) {
            break;
        }
    }
    Ok(())
}

/// A file that is removed when dropped. Where possible it has no name, so that not even a kill leaves it behind.
struct ScratchFile {
    file: File,
    path: Option<PathBuf>,
}

impl ScratchFile {
    fn create(folder: &Path, file_system: u32) -> io::Result<Self> {
        let mut options = File::options();
        options.write(true).mode(0o600);
        // Btrfs skips most of a sync for a file that has no name.
        if file_system != BTRFS {
            match options.clone().custom_flags(libc::O_TMPFILE).open(folder) {
                Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {}
                opened => return Ok(Self { file: opened?, path: None }),
            }
        }
        let path = folder.join(format!(".rouse-doctor-{}", std::process::id()));
        Ok(Self { file: options.create_new(true).open(&path)?, path: Some(path) })
    }
}

impl Drop for ScratchFile {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            _ = fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scratch_file_that_needs_a_name_is_removed() {
        let folder = tempfile::tempdir().unwrap();
        let files = || folder.path().read_dir().unwrap().count();
        let scratch = ScratchFile::create(folder.path(), BTRFS).unwrap();
        assert_eq!(files(), 1);
        drop(scratch);
        assert_eq!(files(), 0);
    }

    #[test]
    fn a_missing_directory_is_judged_by_where_it_would_be_made() {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(nearest_existing(folder.path()), folder.path());
        assert_eq!(nearest_existing(&folder.path().join("not/yet")), folder.path());
        assert_eq!(nearest_existing(Path::new("not/yet")), Path::new("."));
    }
}
