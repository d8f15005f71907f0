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

/// The newest are the soonest to be deleted. Each takes a descriptor, and so may as many deleted ones.
const FILES_MAX: usize = 32;

const LOOK_EVERY: Duration = Duration::from_millis(500);
const STEP_BYTES: u64 = 1 << 20;

/// After a step it pauses this many times as long as the step took, which leaves the disk to the syncs.
const PAUSE_FACTOR: u32 = 3;

/// With more than this to free, the space matters more than the pause. It is under the default
/// `limits.disk_reserve`.
const BACKLOG_BYTES_MAX: u64 = 192 << 20;

/// Its thread ends soon after it is dropped.
pub struct SlowUnlink {
    _alive: Sender<()>,
}

impl SlowUnlink {
    pub fn start(folder: PathBuf) -> io::Result<Self> {
        let (alive, stop) = bounded::<()>(0);
        std::thread::Builder::new().name("store-unlink".into()).spawn(move || {
            let (mut files, mut pause) = (Files::default(), Duration::ZERO);
            let mut look_at = Instant::now();
            while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                if look_at <= Instant::now() {
                    files.look(&folder);
                    look_at = Instant::now() + LOOK_EVERY;
                }
                let started = Instant::now();
                pause = if files.shorten() { PAUSE_FACTOR * started.elapsed() } else { LOOK_EVERY };
            }
        })?;
        Ok(Self { _alive: alive })
    }
}

/// A failure here only means that a file is freed all at once, so none is reported.
#[derive(Default)]
struct Files {
    held: Vec<(PathBuf, File)>,
    /// Each with what is left of it.
    deleted: VecDeque<(File, u64)>,
}

impl Files {
    fn look(&mut self, folder: &Path) {
        let mut found = Vec::new();
        find_large(folder, &mut found);
        found.sort_unstable_by(|one, other| other.cmp(one));
        found.truncate(FILES_MAX);

        for (path, file) in std::mem::take(&mut self.held) {
            match file.metadata() {
                // fjall unlinks a file only once nothing reads it, and a backup's hard link counts as a link.
                Ok(facts) if facts.nlink() == 0 => self.deleted.push_back((file, facts.len())),
                Ok(_) if found.iter().any(|(_, wanted)| *wanted == path) => self.held.push((path, file)),
                _ => {}
            }
        }
        for (_, path) in found {
            if self.held.iter().all(|(held, _)| *held != path) {
                self.held.extend(File::options().write(true).open(&path).ok().map(|file| (path, file)));
            }
        }
        while self.deleted.len() > FILES_MAX
            || self.deleted.iter().map(|(_, size)| size).sum::<u64>() > BACKLOG_BYTES_MAX
        {
            self.deleted.pop_front();
        }
    }

    /// Says whether there was anything to do.
    fn shorten(&mut self) -> bool {
        let Some((file, size)) = self.deleted.front_mut() else { return false };
        *size = size.saturating_sub(STEP_BYTES);
        if *size == 0 || file.set_len(*size).is_err() {
            self.deleted.pop_front();
        }
        true
    }
}

/// Adds the files under `folder` that take more than one step, each with when it was last written.
fn find_large(folder: &Path, found: &mut Vec<(SystemTime, PathBuf)>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(facts) if facts.is_dir() => find_large(&entry.path(), found),
            Ok(facts) if facts.is_file() && facts.len() > STEP_BYTES => {
                found.extend(facts.modified().map(|at| (at, entry.path())));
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
        let (store, backup) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        fs::create_dir(store.path().join("tables")).unwrap();
        let path = |name: &str| store.path().join("tables").join(name);
        let witnesses = ["live", "deleted", "backed up"].map(|name| {
            File::create(path(name)).and_then(|file| file.set_len(3 * STEP_BYTES).map(|()| file)).unwrap()
        });
        fs::hard_link(path("backed up"), backup.path().join("copy")).unwrap();
        let mut files = Files::default();
        files.look(store.path());
        ["deleted", "backed up"].into_iter().for_each(|name| fs::remove_file(path(name)).unwrap());
        files.look(store.path());

        assert!(files.shorten());
        assert_eq!(witnesses.each_ref().map(|file| file.metadata().unwrap().len() / STEP_BYTES), [3, 2, 3]);
        assert!(files.shorten() && files.shorten() && !files.shorten());
        assert_eq!(files.held.len(), 1);
    }
}
