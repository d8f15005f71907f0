//! Notices a store that has lost synced writes.
//!
//! A journal that has been cut short looks like one that a crash left unfinished, to fjall and to recovery alike. So
//! a file outside them notes how far each was synced. For fjall's that is a rising number, which is first synced
//! into every keyspace.
//!
//! The file's first line is that number. Its second is the run, each thread's last synced frame, and a checksum.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use fjall::PersistMode;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::database::Database;
use super::fault::Fault;
use super::keys;
use super::partition::Shared;
use super::recovery::Expected;
use crate::log::Complaint;

pub struct Watermark {
    path: PathBuf,
    /// The number, and the file's text.
    noted: Mutex<(u64, String)>,
    failure: Complaint,
}

impl Watermark {
    /// Before a store is made: there must not have been one.
    pub fn expect_none(path: &Path) -> Result<(), Fault> {
        expect(path, read(path)?.as_deref(), 0)
    }

    /// Checks the keyspaces, and says what the journals must hold.
    pub fn open(path: &Path, database: &Database) -> Result<(Self, Expected), Fault> {
        let (text, mut level) = (read(path)?, 0);
        for keyspace in &database.keyspaces {
            let stored = match keyspace.get(keys::WATERMARK.bytes()).map_err(Fault::from) {
                // The other keyspaces, which share its journal, still tell whether that is whole.
                Err(fault) if fault.is_unreadable() => continue,
                stored => stored?,
            };
            let found = stored.and_then(|bytes| postcard::from_bytes(&bytes).ok());
            expect(path, text.as_deref(), found.unwrap_or(0))?;
            level = found.unwrap_or(0).max(level);
        }
        let expected = parse_expected(text.as_deref());
        Ok((
            Self {
                path: path.to_owned(),
                noted: (level, String::new()).into(),
                failure: Complaint::default(),
            },
            expected,
        ))
    }

    /// What the journals must hold.
    pub fn expected(path: &Path) -> io::Result<Expected> {
        Ok(parse_expected(read(path)?.as_deref()))
    }

    /// The number that fjall is known to have synced, unless there is no file.
    pub fn noted_level(path: &Path) -> io::Result<Option<u64>> {
        Ok(read(path)?.as_deref().map(parse_level))
    }

    /// Gives a database the number that this one has reached.
    pub fn copy_to(&self, database: &Database) -> Result<(), Fault> {
        store(database, self.noted.lock().0)
    }

    /// Covers all that fjall has been given, and the journals.
    pub fn raise(&self, database: &Database, shared: &Shared) -> Result<(), Fault> {
        {
            let (level, _) = &mut *self.noted.lock();
            store(database, *level + 1)?;
            *level += 1;
        }
        self.note_journals(shared);
        Ok(())
    }

    /// It syncs nothing.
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
        // A file that lags only notices less.
        match self.write(&text) {
            Ok(()) => *noted = text,
            Err(error) if self.failure.is_due() => {
                tracing::warn!("cannot write {}: {error}; check the disk", self.path.display())
            }
            Err(_) => {}
        }
    }

    /// In place and at one length, so that most file systems need no room for it.
    fn write(&self, text: &str) -> io::Result<()> {
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.path)?;
        file.write_all_at(text.as_bytes(), 0)
    }
}

fn store(database: &Database, level: u64) -> Result<(), Fault> {
    let value = postcard::to_allocvec(&level)?;
    let mut batch = database.fjall.batch().durability(Some(PersistMode::SyncData));
    database
        .keyspaces
        .iter()
        .for_each(|keyspace| batch.insert(keyspace, keys::WATERMARK.bytes(), &value[..]));
    Ok(batch.commit()?)
}

fn read(path: &Path) -> io::Result<Option<String>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        bytes => Ok(Some(String::from_utf8_lossy(&bytes?).into_owned())),
    }
}

/// The file is never synced. Whatever a crash leaves of it reads as a lower number, or as none.
fn expect(path: &Path, text: Option<&str>, found: u64) -> Result<(), Fault> {
    let noted = text.map_or(0, parse_level);
    if found < noted { Err(Fault::Shortened { watermark: path.to_owned() }) } else { Ok(()) }
}

fn parse_level(text: &str) -> u64 {
    text.lines().next().and_then(|line| line.parse().ok()).unwrap_or(0)
}

fn parse_expected(text: Option<&str>) -> Expected {
    text.map_or(Expected::Anything, |text| {
        text.lines().nth(1).and_then(parse_journals).unwrap_or(Expected::Nothing)
    })
}

fn parse_journals(line: &str) -> Option<Expected> {
    let numbers =
        line.split(' ').map(|number| u64::from_str_radix(number, 16).ok()).collect::<Option<Vec<_>>>()?;
    let [run, frames @ .., checksum] = &numbers[..] else { return None };
    let checked = &line[..=line.rfind(' ')?];
    (xxh3_64(checked.as_bytes()) == *checksum).then(|| Expected::Synced(*run, frames.into()))
}
