//! Detects a store that has lost synced writes.
//!
//! A truncated journal looks like one that a crash left unfinished, both to fjall and to recovery. So a separate file
//! records how far each journal was synced. For fjall's journal that is a rising number, the *level*, which is first
//! synced into every keyspace.
//!
//! The file's first line is the level. Its second has the run's id, each thread's last synced frame, and a checksum.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use fjall::PersistMode;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::database::Database;
use super::error::StorageError;
use super::keys;
use super::partition::Shared;
use super::recovery::SyncedFrames;
use crate::log::LogThrottle;

pub struct Watermark {
    path: PathBuf,
    /// The level, and the text that was last written to the file.
    noted: Mutex<(u64, String)>,
    log_throttle: LogThrottle,
}

impl Watermark {
    /// Fails if the file shows that there was a store before. Called before a new store is created.
    pub fn expect_none(path: &Path) -> Result<(), StorageError> {
        check_level(path, read(path)?.as_deref(), 0)
    }

    /// Fails if a keyspace has a lower level than the file.
    pub fn open(path: &Path, database: &Database) -> Result<Self, StorageError> {
        let text = read(path)?;
        let mut level = 0;
        for keyspace in &database.keyspaces {
            let stored = match keyspace.get(keys::WATERMARK.bytes()).map_err(StorageError::from) {
                // The other keyspaces share the same journal, so they still show whether it is complete.
                Err(error) if error.is_unreadable() => continue,
                stored => stored?,
            };
            let found = stored.and_then(|bytes| postcard::from_bytes(&bytes).ok());
            check_level(path, text.as_deref(), found.unwrap_or(0))?;
            level = found.unwrap_or(0).max(level);
        }
        Ok(Self {
            path: path.to_owned(),
            noted: (level, String::new()).into(),
            log_throttle: LogThrottle::default(),
        })
    }

    /// How far the file says that the threads' journals were synced.
    pub fn expected(path: &Path) -> io::Result<SyncedFrames> {
        Ok(parse_expected(read(path)?.as_deref()))
    }

    /// The level that fjall is known to have synced, or `None` if there is no file.
    pub fn noted_level(path: &Path) -> io::Result<Option<u64>> {
        Ok(read(path)?.as_deref().map(parse_level))
    }

    /// Writes the current level to another database.
    pub fn copy_to(&self, database: &Database) -> Result<(), StorageError> {
        store_level(database, self.noted.lock().0)
    }

    /// Raises the level, so that it covers everything written to fjall so far, and records the journals' positions.
    pub fn raise(&self, database: &Database, shared: &Shared) -> Result<(), StorageError> {
        {
            let (level, _) = &mut *self.noted.lock();
            store_level(database, *level + 1)?;
            *level += 1;
        }
        self.note_journals(shared);
        Ok(())
    }

    /// Writes the level and the journals' positions to the file, without syncing it.
    pub fn note_journals(&self, shared: &Shared) {
        let (level, noted) = &mut *self.noted.lock();
        let frames = shared.inboxes.iter().map(|inbox| inbox.synced.load(Ordering::Relaxed));
        let journals = String::from_iter(
            [shared.run.id].into_iter().chain(frames).map(|number| format!("{number:016x} ")),
        );
        let text = format!("{level:020}\n{journals}{:016x}\n", xxh3_64(journals.as_bytes()));
        if text == *noted {
            return;
        }
        // A failure is only logged, since a file that lags just detects less.
        match self.write(&text) {
            Ok(()) => *noted = text,
            Err(error) if self.log_throttle.is_due() => {
                tracing::warn!("cannot write {}: {error}; check the disk", self.path.display())
            }
            Err(_) => {}
        }
    }

    /// Overwrites the file in place and at a constant length, so that most file systems need no free space for it.
    fn write(&self, text: &str) -> io::Result<()> {
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.path)?;
        file.write_all_at(text.as_bytes(), 0)
    }
}

fn store_level(database: &Database, level: u64) -> Result<(), StorageError> {
    let value = postcard::to_allocvec(&level)?;
    let mut batch = database.fjall.batch().durability(Some(PersistMode::SyncData));
    for keyspace in &database.keyspaces {
        batch.insert(keyspace, keys::WATERMARK.bytes(), &value[..]);
    }
    Ok(batch.commit()?)
}

fn read(path: &Path) -> io::Result<Option<String>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        bytes => Ok(Some(String::from_utf8_lossy(&bytes?).into_owned())),
    }
}

/// Fails if the level `found` is below the file's. The file is never synced, but whatever a crash leaves of it reads as
/// a lower level or as none.
fn check_level(path: &Path, text: Option<&str>, found: u64) -> Result<(), StorageError> {
    let noted = text.map_or(0, parse_level);
    if found < noted { Err(StorageError::LostWrites { watermark: path.to_owned() }) } else { Ok(()) }
}

fn parse_level(text: &str) -> u64 {
    text.lines().next().and_then(|line| line.parse().ok()).unwrap_or(0)
}

fn parse_expected(text: Option<&str>) -> SyncedFrames {
    let Some(text) = text else { return SyncedFrames::LossAccepted };
    match text.lines().nth(1).and_then(parse_journals) {
        Some((run, frames)) => SyncedFrames::AtLeast { run, frames },
        None => SyncedFrames::Unknown,
    }
}

/// Parses the file's second line into the run's id and each thread's last synced frame. Returns `None` if the line is
/// damaged.
pub fn parse_journals(line: &str) -> Option<(u64, Vec<u64>)> {
    let numbers =
        line.split(' ').map(|number| u64::from_str_radix(number, 16).ok()).collect::<Option<Vec<_>>>()?;
    let [run, frames @ .., checksum] = &numbers[..] else { return None };
    let checked = &line[..=line.rfind(' ')?];
    (xxh3_64(checked.as_bytes()) == *checksum).then(|| (*run, frames.into()))
}
