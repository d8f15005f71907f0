//! The data directory: its lock, the version of its format, and the generated secret.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config::SecretKey;
use crate::model::random;
use crate::store::StoreName;

/// Covers everything in the directory. Raise it with any change to a record or to the journal, and migrate.
pub const FORMAT: u32 = 3;

const FORMAT_FILE: &str = "format";
const SECRET_FILE: &str = "secret";
const STORE_FOLDER: &str = "store";
/// The new store, from the start of a migration until it has taken the old one's place.
const MIGRATED_FOLDER: &str = "store.migrated";
const JOURNAL_FOLDER: &str = "journal";
const WATERMARK_FILE: &str = "watermark";

/// A killed server holds its lock until the kernel has torn it down.
const LOCK_ATTEMPTS: u32 = 40;
const LOCK_RETRY_AFTER: Duration = Duration::from_millis(50);

/// Locked for as long as this lives.
pub struct Directory {
    path: PathBuf,
    handle: File,
    format: u32,
}

impl Directory {
    /// Creates the directory if need be. One in a newer format is refused before anything is written.
    pub fn open(path: &Path) -> Result<Self, String> {
        let unusable = |error| unusable(path, error);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let mut directory = Self::locked(path)?;
        match directory.read_format()? {
            Some(format) => directory.format = format,
            None if !directory.store().exists() && !path.join(FORMAT_FILE).exists() => {
                directory.write_format().map_err(unusable)?
            }
            None => {
                let file = path.join(FORMAT_FILE);
                return Err(format!(
                    "{} is missing or damaged; restore it from a backup, or run `rouse store repair`",
                    file.display()
                ));
            }
        }
        Ok(directory)
    }

    /// Locks a directory for a repair to read, and writes nothing to it. Also says whether its format is unknown.
    pub(super) fn open_damaged(path: &Path) -> Result<(Self, bool), String> {
        if !Self::holds_store(path) && !path.join(JOURNAL_FOLDER).exists() {
            return Err(format!("{} holds no store; give a server's data_dir", path.display()));
        }
        let directory = Self::locked(path)?;
        match directory.read_format()? {
            // The older formats had no journals, so beside those the number is only damaged.
            Some(old @ ..FORMAT) if !directory.journals().exists() => Err(format!(
                "{} is in format {old}, and a repair reads only format {FORMAT}; restore a backup, which a start \
                 will migrate",
                path.display()
            )),
            format => Ok((directory, format != Some(FORMAT))),
        }
    }

    /// An empty directory for a `command` to fill from the `source`. It has no format until that is written.
    pub(super) fn create_unfinished(path: &Path, source: &Path, command: &str) -> Result<Self, String> {
        let unusable = |error| format!("cannot use {}: {error}; give another directory", path.display());
        let absolute = std::path::absolute(path).map_err(unusable)?;
        let existing = absolute.ancestors().find_map(|folder| folder.canonicalize().ok());
        if existing.zip(source.canonicalize().ok()).is_some_and(|(own, source)| own.starts_with(source)) {
            return Err(format!(
                "{} is in {}, which a {command} leaves as it is; give a directory elsewhere",
                path.display(),
                source.display()
            ));
        }
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        if fs::read_dir(path).map_err(unusable)?.next().is_some() {
            return Err(format!("{} is not empty; give a new directory", path.display()));
        }
        Self::locked(path)
    }

    fn locked(path: &Path) -> Result<Self, String> {
        let unusable = |error| unusable(path, error);
        let directory =
            Self { path: path.to_owned(), handle: File::open(path).map_err(unusable)?, format: FORMAT };
        if !directory.lock().map_err(unusable)? {
            return Err(format!(
                "the data directory {} is locked: it is in use by another server; stop that one, or choose \
                 another with --data-dir",
                path.display()
            ));
        }
        Ok(directory)
    }

    /// `None` if the file is missing or damaged. A newer format is an error.
    fn read_format(&self) -> Result<Option<u32>, String> {
        let text = self.read(FORMAT_FILE).map_err(|error| unusable(&self.path, error))?;
        match text.and_then(|text| text.trim().parse().ok()) {
            Some(newer) if newer > FORMAT => Err(format!(
                "{} is in format {newer}, newer than the {FORMAT} that this rouse reads; upgrade rouse",
                self.path.display()
            )),
            format => Ok(format.filter(|format| *format > 0)),
        }
    }

    /// What a store at `path` would be called, if there is such a directory.
    pub fn name_at(path: &Path) -> Option<StoreName> {
        path.metadata().ok().map(|found| name_of(&found))
    }

    pub(super) fn name(&self) -> Result<StoreName, String> {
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

    /// Its format, if that is older than this version's.
    pub(super) fn old_format(&self) -> Option<u32> {
        Some(self.format).filter(|format| *format < FORMAT)
    }

    pub(super) fn watermark(&self) -> PathBuf {
        self.path.join(WATERMARK_FILE)
    }

    /// The secret of a server that has none in its settings, made on first use.
    pub fn secret(&self) -> Result<SecretKey, String> {
        let file = self.path.join(SECRET_FILE);
        let unusable = |error| format!("cannot use {}: {error}; fix that, or set secrets", file.display());
        if let Some(text) = self.read(SECRET_FILE).map_err(unusable)? {
            return text
                .try_into()
                .map_err(|_| format!("{} is damaged; restore it from a backup", file.display()));
        }
        if Self::holds_store(&self.path) {
            // A new secret would silently lock out every device that the store knows.
            return Err(format!(
                "{} is missing and the store is not new; restore the file, or set secrets",
                file.display()
            ));
        }
        let secret = SecretKey(random());
        self.write(SECRET_FILE, &(hex::encode(secret.0) + "\n")).map_err(unusable)?;
        Ok(secret)
    }

    pub fn holds_store(path: &Path) -> bool {
        path.join(STORE_FOLDER).exists() || path.join(MIGRATED_FOLDER).exists()
    }

    /// Where the directory at `path` has its generated secret, if it has one.
    pub fn secret_file(path: &Path) -> Option<PathBuf> {
        Some(path.join(SECRET_FILE)).filter(|file| file.exists())
    }

    pub fn adopt_secret(&self, file: &Path) -> Result<(), String> {
        let copied = fs::read_to_string(file).and_then(|text| self.write(SECRET_FILE, &text));
        copied.map_err(|error| {
            format!("cannot copy {}: {error}; copy it to {} by hand", file.display(), self.path.display())
        })
    }

    /// Makes the names in the directory durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    pub(super) fn write_format(&mut self) -> io::Result<()> {
        self.format = FORMAT;
        self.write(FORMAT_FILE, &format!("{FORMAT}\n"))
    }

    pub(super) fn unlock(&self) {
        // If this fails, so does the next process's lock, which says so.
        _ = self.handle.unlock();
    }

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

    /// A crash leaves either the whole file or none.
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

fn unusable(path: &Path, error: io::Error) -> String {
    format!("cannot use the data directory {}: {error}; choose another with --data-dir", path.display())
}
