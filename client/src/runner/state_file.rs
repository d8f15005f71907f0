//! The state file. It is replaced atomically, so a crash leaves the old state or the new, and it is locked while
//! its client runs.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::Error;

pub struct StateFile {
    path: PathBuf,
    /// The locked file that is at the path. A new device has none until its first save.
    file: Option<File>,
}

impl StateFile {
    /// Opens and locks the file, and returns its contents too, or `None` if there is no such file.
    pub fn open(path: &Path) -> Result<(Self, Option<Vec<u8>>), Error> {
        let unreadable = || Error::io(format!("read {}", path.display()));
        let mut file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound && path.symlink_metadata().is_err() => {
                return Ok((
                    Self { path: std::path::absolute(path).map_err(unreadable())?, file: None },
                    None,
                ));
            }
            file => file.map_err(unreadable())?,
        };
        lock(&file, path)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(unreadable())?;
        // The path is resolved, so that saving replaces a symbolic link's target and not the link.
        Ok((Self { path: path.canonicalize().map_err(unreadable())?, file: Some(file) }, Some(bytes)))
    }

    pub fn save(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let unwritable = || Error::io(format!("write {}", self.path.display()));
        let draft = self.path.with_added_extension("new");
        let options = File::options().write(true).create(true).truncate(false).mode(0o600).open(&draft);
        let mut file = options.map_err(unwritable())?;
        lock(&file, &draft)?;
        // Two clients may have started as new devices together.
        if self.file.is_none() && self.path.exists() {
            _ = fs::remove_file(&draft);
            return Err(Error::StateInUse);
        }
        let mut replace = || {
            file.set_len(0)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)
        };
        replace().inspect_err(|_| _ = fs::remove_file(&draft)).map_err(unwritable())?;
        self.file = Some(file);
        let folder = self.path.parent().unwrap_or(&self.path);
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(unwritable())
    }
}

/// Locks `file`, and checks that it is still the one at `path`: the lock's last holder may have replaced it.
fn lock(file: &File, path: &Path) -> Result<(), Error> {
    let is_current = || io::Result::Ok(file.metadata()?.ino() == path.metadata()?.ino());
    match file.try_lock() {
        Ok(()) if is_current().unwrap_or(false) => Ok(()),
        Ok(()) | Err(TryLockError::WouldBlock) => Err(Error::StateInUse),
        Err(TryLockError::Error(error)) => Err(Error::io(format!("lock {}", path.display()))(error)),
    }
}
