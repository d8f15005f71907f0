//! Frees the store's deleted files a little at a time.
//!
//! Unlinking a journal, or the tables that a compaction has replaced, can take 100 ms, above all where the
//! file system discards blocks as it frees them. Syncs queue behind that, and fjall does it under a lock that
//! every read needs. A file that is still open is unlinked at once, so this keeps the newest files open, and
//! then shortens the deleted ones in steps.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};

/// How many files are kept open. The newest are chosen, as they are deleted soonest. Each takes a descriptor, and as
/// many deleted files may be open as well.
const FILES_MAX: usize = 32;

const CHECK_EVERY: Duration = Duration::from_millis(500);
const STEP_BYTES: u64 = 1 << 20;

/// The pause after a step is this many times the step's duration, which leaves the disk free for syncs.
const PAUSE_FACTOR: u32 = 3;

/// With more than this waiting to be freed, files are freed at once, as the space matters more than the delay. It is
/// below the default `limits.disk_reserve`.
const BACKLOG_BYTES_MAX: u64 = 192 << 20;

/// The handle of the unlinking thread, which ends soon after this is dropped.
pub struct SlowUnlink {
    _alive: Sender<()>,
}

impl SlowUnlink {
    pub fn start(folder: PathBuf) -> io::Result<Self> {
        let (alive, stop) = bounded::<()>(0);
        std::thread::Builder::new().name("store-unlink".into()).spawn(move || {
            let mut files = Files::default();
            let mut pause = Duration::ZERO;
            let mut check_at = Instant::now();
            while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                if check_at <= Instant::now() {
                    files.refresh(&folder);
                    check_at = Instant::now() + CHECK_EVERY;
                }
                let started = Instant::now();
                pause = if files.shorten() { PAUSE_FACTOR * started.elapsed() } else { CHECK_EVERY };
            }
        })?;
        Ok(Self { _alive: alive })
    }
}

/// The open files. Errors are ignored, since they only mean that a file is freed all at once.
#[derive(Default)]
struct Files {
    held: Vec<(PathBuf, File)>,
    /// Unlinked files, each with its remaining size.
    deleted: VecDeque<(File, u64)>,
}

impl Files {
    fn refresh(&mut self, folder: &Path) {
        let mut found = Vec::new();
        find_large(folder, &mut found);
        found.sort_unstable_by(|one, other| other.cmp(one));
        found.truncate(FILES_MAX);

        for (path, file) in std::mem::take(&mut self.held) {
            match file.metadata() {
                // fjall unlinks a file only once nothing reads it, and a backup's hard link counts as a link.
                Ok(metadata) if metadata.nlink() == 0 => self.deleted.push_back((file, metadata.len())),
                Ok(_) if found.iter().any(|(_, wanted)| *wanted == path) => self.held.push((path, file)),
                _ => {}
            }
        }
        for (_, path) in found {
            if self.held.iter().all(|(held, _)| *held != path)
                && let Ok(file) = File::options().write(true).open(&path)
            {
                self.held.push((path, file));
            }
        }
        while self.deleted.len() > FILES_MAX
            || self.deleted.iter().map(|(_, size)| size).sum::<u64>() > BACKLOG_BYTES_MAX
        {
            self.deleted.pop_front();
        }
    }

    /// Frees one step of the oldest deleted file. Returns false if there is none.
    fn shorten(&mut self) -> bool {
        let Some((file, size)) = self.deleted.front_mut() else { return false };
        *size = size.saturating_sub(STEP_BYTES);
        if *size == 0 || file.set_len(*size).is_err() {
            self.deleted.pop_front();
        }
        true
    }
}

/// Collects the files under `folder` that are larger than one step, each with its modification time.
fn find_large(folder: &Path, found: &mut Vec<(SystemTime, PathBuf)>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => find_large(&entry.path(), found),
            Ok(metadata) if metadata.is_file() && metadata.len() > STEP_BYTES => {
                if let Ok(modified) = metadata.modified() {
                    found.push((modified, entry.path()));
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_with_no_name_left_is_shortened() {
        let store = tempfile::tempdir().unwrap();
        let backup = tempfile::tempdir().unwrap();
        fs::create_dir(store.path().join("tables")).unwrap();
        let path = |name: &str| store.path().join("tables").join(name);
        let handles = ["live", "deleted", "backed up"].map(|name| {
            File::create(path(name)).and_then(|file| file.set_len(3 * STEP_BYTES).map(|()| file)).unwrap()
        });
        fs::hard_link(path("backed up"), backup.path().join("copy")).unwrap();
        let mut files = Files::default();
        files.refresh(store.path());
        for name in ["deleted", "backed up"] {
            fs::remove_file(path(name)).unwrap();
        }
        files.refresh(store.path());

        assert!(files.shorten());
        assert_eq!(handles.each_ref().map(|file| file.metadata().unwrap().len() / STEP_BYTES), [3, 2, 3]);
        assert!(files.shorten() && files.shorten() && !files.shorten());
        assert_eq!(files.held.len(), 1);
    }
}
