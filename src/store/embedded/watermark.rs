//! Notices a store that has lost synced writes.
//!
//! fjall cannot tell a journal that has been cut short from one that a crash left unfinished, and opens with
//! what is left. So a rising number is synced into every keyspace, and only then noted in a file outside the
//! store. A keyspace whose number is below that file's has lost something.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use fjall::PersistMode;
use parking_lot::Mutex;

use super::Fault;
use super::disk::Disk;
use super::records::Key;
use crate::log::Complaint;

pub struct Watermark {
    path: PathBuf,
    level: Mutex<u64>,
    failure: Complaint,
}

impl Watermark {
    /// Before a store is made: there must not have been one.
    pub fn expect_none(path: &Path) -> Result<(), Fault> {
        expect(path, 0)
    }

    pub fn open(path: &Path, disk: &Disk) -> Result<Self, Fault> {
        let mut level = 0;
        for keyspace in &disk.keyspaces {
            let found =
                keyspace.get(Key::WATERMARK.bytes())?.and_then(|bytes| postcard::from_bytes(&bytes).ok());
            expect(path, found.unwrap_or(0))?;
            level = found.unwrap_or(0).max(level);
        }
        let watermark = Self { path: path.to_owned(), level: level.into(), failure: Complaint::default() };
        watermark.raise(disk).map(|()| watermark)
    }

    /// Syncs all that has been written.
    pub fn raise(&self, disk: &Disk) -> Result<(), Fault> {
        let mut level = self.level.lock();
        *level += 1;
        let value = postcard::to_allocvec(&*level).map_err(|_| Fault::Damaged)?;
        let mut batch = disk.database.batch().durability(Some(PersistMode::SyncData));
        disk.keyspaces.iter().for_each(|keyspace| batch.insert(keyspace, Key::WATERMARK.bytes(), &value[..]));
        batch.commit()?;
        // A file that lags only notices less.
        if let Err(error) = self.note(*level)
            && self.failure.is_due()
        {
            tracing::warn!("cannot write {}: {error}; check the disk", self.path.display());
        }
        Ok(())
    }

    /// In place and at one length, so that most file systems need no room for it.
    fn note(&self, level: u64) -> io::Result<()> {
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.path)?;
        file.write_all_at(format!("{level:020}\n").as_bytes(), 0)
    }
}

/// The file is never synced. Whatever a crash leaves of it reads as a lower number, or as none.
fn expect(path: &Path, found: u64) -> Result<(), Fault> {
    let noted = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => 0,
        bytes => String::from_utf8_lossy(&bytes?).trim().parse().unwrap_or(0),
    };
    if found < noted { Err(Fault::Shortened { watermark: path.to_owned() }) } else { Ok(()) }
}
