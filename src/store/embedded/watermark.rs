//! Notices a store that has lost synced writes.
//!
//! fjall cannot tell a journal that has been cut short from one that a crash left unfinished, and opens with
//! what is left. So a rising number is synced into every keyspace, and only then noted in a file outside the
//! store. A keyspace whose number is below that file's has lost something.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use fjall::PersistMode;
use parking_lot::Mutex;

use super::Fault;
use super::disk::Disk;
use super::records::Key;

pub struct Watermark {
    file: File,
    level: Mutex<u64>,
}

impl Watermark {
    /// The file is never synced. Whatever a crash leaves of it reads as a lower number, or as none.
    pub fn read(path: &Path) -> Result<u64, Fault> {
        match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
            bytes => Ok(String::from_utf8_lossy(&bytes?).trim().parse().unwrap_or(0)),
        }
    }

    pub fn open(path: &Path, disk: &Disk) -> Result<Self, Fault> {
        let (noted, mut level) = (Self::read(path)?, 0);
        for keyspace in &disk.keyspaces {
            let found =
                keyspace.get(Key::WATERMARK.bytes())?.and_then(|bytes| postcard::from_bytes(&bytes).ok());
            if found.unwrap_or(0) < noted {
                return Err(Fault::Shortened { watermark: path.to_owned() });
            }
            level = found.unwrap_or(0).max(level);
        }
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(path)?;
        let watermark = Self { file, level: level.into() };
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
        // In place and at one length, so that it needs no room on a full disk.
        Ok(self.file.write_all_at(format!("{level:020}\n").as_bytes(), 0)?)
    }
}
