//! The data directory: its lock, the version of its format, and the generated secret.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::open_error::OpenError;
use crate::config::SecretKey;
use crate::model::random;
use crate::store::StoreName;

/// The format version of everything in the directory. Any change to a record or to the journal needs a new version and
/// a migration.
pub const FORMAT: u32 = 3;

const FORMAT_FILE: &str = "format";
const SECRET_FILE: &str = "secret";
const STORE_FOLDER: &str = "store";
/// Holds the new store from the start of a migration until it replaces the old one.
const MIGRATED_FOLDER: &str = "store.migrated";
const JOURNAL_FOLDER: &str = "journal";
const WATERMARK_FILE: &str = "watermark";

/// The lock is retried, because a killed server holds it until the kernel has finished tearing the process down.
const LOCK_ATTEMPTS: u32 = 40;
const LOCK_RETRY_AFTER: Duration = Duration::from_millis(50);

/// A data directory, locked against other processes until this is dropped.
pub struct Directory {
    path: PathBuf,
    handle: File,
    format: u32,
}

impl Directory {
    /// Creates the directory if necessary. A directory in a newer format is refused before anything is written.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let unusable = |error| unusable(path, error);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let mut directory = Self::locked(path)?;
        match directory.read_format()? {
            Some(format) => directory.format = format,
            None if !directory.store().exists() && !path.join(FORMAT_FILE).exists() => {
                directory.write_format().map_err(unusable)?
            }
            None => return Err(OpenError::FormatLost { file: path.join(FORMAT_FILE) }),
        }
        Ok(directory)
    }

    /// Locks a directory for a repair to read, and writes nothing to it. The flag is true if its `format` file is
    /// missing or damaged.
    pub(super) fn open_damaged(path: &Path) -> Result<(Self, bool), OpenError> {
        if !Self::holds_store(path) && !path.join(JOURNAL_FOLDER).exists() {
            return Err(OpenError::NoStore { path: path.into() });
        }
        let directory = Self::locked(path)?;
        match directory.read_format()? {
            // The older formats had no journals. If there are journals, an old number means that the file is damaged.
            Some(found @ ..FORMAT) if !directory.journals().exists() => {
                Err(OpenError::TooOldToRepair { path: path.into(), found, supported: FORMAT })
            }
            format => Ok((directory, format != Some(FORMAT))),
        }
    }

    /// Creates an empty directory for `command` to fill from `source`. It has no `format` file, and so no server opens
    /// it, until [`Self::write_format`] is called.
    pub(super) fn create_unfinished(
        path: &Path,
        source: &Path,
        command: &'static str,
    ) -> Result<Self, OpenError> {
        let unusable = |error| OpenError::UnusableTarget { path: path.into(), error };
        let absolute = std::path::absolute(path).map_err(unusable)?;
        let existing = absolute.ancestors().find_map(|folder| folder.canonicalize().ok());
        if existing.zip(source.canonicalize().ok()).is_some_and(|(own, source)| own.starts_with(source)) {
            return Err(OpenError::TargetInsideSource { path: path.into(), outer: source.into(), command });
        }
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        if fs::read_dir(path).map_err(unusable)?.next().is_some() {
            return Err(OpenError::TargetNotEmpty { path: path.into() });
        }
        Self::locked(path)
    }

    fn locked(path: &Path) -> Result<Self, OpenError> {
        let unusable = |error| unusable(path, error);
        let directory =
            Self { path: path.to_owned(), handle: File::open(path).map_err(unusable)?, format: FORMAT };
        if !directory.lock().map_err(unusable)? {
            return Err(OpenError::Locked { path: path.into() });
        }
        Ok(directory)
    }

    /// Returns `None` if the `format` file is missing or damaged. A newer format is an error.
    fn read_format(&self) -> Result<Option<u32>, OpenError> {
        let text = self.read(FORMAT_FILE).map_err(|error| unusable(&self.path, error))?;
        match text.and_then(|text| text.trim().parse().ok()) {
            Some(found) if found > FORMAT => {
                Err(OpenError::NewerFormat { path: self.path.clone(), found, supported: FORMAT })
            }
            format => Ok(format.filter(|format| *format > 0)),
        }
    }

    /// The name that a store at `path` would have, or `None` if there is no such directory.
    pub fn name_at(path: &Path) -> Option<StoreName> {
        path.metadata().ok().map(|found| name_of(&found))
    }

    pub(super) fn name(&self) -> Result<StoreName, OpenError> {
        self.handle.metadata().map(|found| name_of(&found)).map_err(|error| unusable(&self.path, error))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn store(&self) -> PathBuf {
        self.path.join(STORE_FOLDER)
    }

    pub(super) fn migrated_store(&self) -> PathBuf {
        self.path.join(MIGRATED_FOLDER)
    }

    pub(super) fn journals(&self) -> PathBuf {
        self.path.join(JOURNAL_FOLDER)
    }

    /// The directory's format, if it is older than [`FORMAT`].
    pub(super) fn old_format(&self) -> Option<u32> {
        Some(self.format).filter(|format| *format < FORMAT)
    }

    pub(super) fn watermark(&self) -> PathBuf {
        self.path.join(WATERMARK_FILE)
    }

    /// The secret for a server that has none in its settings. It is generated on first use.
    pub fn secret(&self) -> Result<SecretKey, OpenError> {
        let file = self.path.join(SECRET_FILE);
        let unusable = |error| OpenError::UnusableSecret { file: file.clone(), error };
        if let Some(text) = self.read(SECRET_FILE).map_err(unusable)? {
            return text.try_into().map_err(|_| OpenError::DamagedSecret { file });
        }
        if Self::holds_store(&self.path) {
            // A new secret would silently lock out every device that the store knows.
            return Err(OpenError::MissingSecret { file });
        }
        let secret = SecretKey(random());
        self.write(SECRET_FILE, &(hex::encode(secret.0) + "\n")).map_err(unusable)?;
        Ok(secret)
    }

    pub fn holds_store(path: &Path) -> bool {
        path.join(STORE_FOLDER).exists() || path.join(MIGRATED_FOLDER).exists()
    }

    /// The file that every store has from its first start.
    pub fn format_file(path: &Path) -> PathBuf {
        path.join(FORMAT_FILE)
    }

    /// The file that holds the generated secret of the directory at `path`, if it exists.
    pub fn secret_file(path: &Path) -> Option<PathBuf> {
        Some(path.join(SECRET_FILE)).filter(|file| file.exists())
    }

    /// Copies another directory's generated secret into this one.
    pub fn adopt_secret(&self, file: &Path) -> Result<(), OpenError> {
        let copied = fs::read_to_string(file).and_then(|text| self.write(SECRET_FILE, &text));
        copied.map_err(|error| OpenError::CopySecret { file: file.into(), to: self.path.clone(), error })
    }

    /// Makes the directory's entries durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    pub(super) fn write_format(&mut self) -> io::Result<()> {
        self.format = FORMAT;
        self.write(FORMAT_FILE, &format!("{FORMAT}\n"))
    }

    pub(super) fn unlock(&self) {
        // If this fails, the next process cannot take the lock, and reports that.
        _ = self.handle.unlock();
    }

    /// Returns false if another process still holds the lock after all attempts.
    pub(super) fn lock(&self) -> io::Result<bool> {
        for _ in 0..LOCK_ATTEMPTS {
            match self.handle.try_lock() {
                Ok(()) => return Ok(true),
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_RETRY_AFTER),
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
        Ok(false)
    }

    fn read(&self, name: &str) -> io::Result<Option<String>> {
        match fs::read(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            bytes => Ok(Some(String::from_utf8_lossy(&bytes?).into_owned())),
        }
    }

    /// Writes a file atomically: a crash leaves all of the new contents or none.
    fn write(&self, name: &str, text: &str) -> io::Result<()> {
        let draft = self.path.join(format!("{name}.new"));
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(name))?;
        self.sync()
    }
}

fn name_of(directory: &fs::Metadata) -> StoreName {
    StoreName::Embedded { format: FORMAT, device: directory.dev(), inode: directory.ino() }
}

fn unusable(path: &Path, error: io::Error) -> OpenError {
    OpenError::UnusableDirectory { path: path.into(), error }
}
