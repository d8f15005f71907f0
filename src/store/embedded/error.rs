//! The errors that keep the store from starting a run, or that end one.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use rustix::io::Errno;

use crate::mailbox::metadata::UnknownSecret;

#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error("{0}")]
    Disk(#[from] io::Error),
    #[error("{}", describe(.0))]
    Fjall(fjall::Error),
    #[error("a record is damaged")]
    DamagedRecord,
    #[error("{} is missing or damaged", .0.display())]
    DamagedFile(PathBuf),
    #[error("{} or {} is missing or damaged", .0.display(), .1.display())]
    ManifestMismatch(PathBuf, PathBuf),
    #[error(
        "it has lost synced writes, so store/*.jnl or a folder in store/keyspaces is missing or damaged (to go on \
         with what is left, delete {})", watermark.display()
    )]
    LostWrites { watermark: PathBuf },
    #[error(
        "it has lost synced writes, so journal/{thread}-*.jnl is missing or damaged (to go on with what is left, \
         delete the file watermark)"
    )]
    DamagedJournal { thread: usize },
    #[error(
        "{} is damaged in a part that had been synced (to go on without all from there on, delete {})",
        journal.display(), watermark.display()
    )]
    DamagedBatch { journal: PathBuf, watermark: PathBuf },
    #[error(
        "its damaged tables cannot be compacted, and it has taken all the writes that it can without that"
    )]
    Uncompacted,
    #[error("a broadcast has yet to reach all its devices")]
    UnfinishedBroadcast,
    #[error("{0}")]
    Secret(#[from] UnknownSecret),
}

impl StorageError {
    /// Whether the error means that the store's files do not hold what was written to them.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Disk(_) | Self::UnfinishedBroadcast | Self::Secret(_) => false,
            Self::Fjall(fjall::Error::Poisoned | fjall::Error::Locked) => false,
            // A truncated file makes fjall seek to a negative offset, which fails with `InvalidInput`.
            Self::Fjall(_) => self.os_error().is_none_or(|error| error.kind() == ErrorKind::InvalidInput),
            _ => true,
        }
    }

    /// Whether the error is damage, or an I/O error (`EIO`) in reading a table.
    pub fn is_unreadable(&self) -> bool {
        self.is_damage()
            || matches!(self, Self::Fjall(_))
                && self.os_error().and_then(Errno::from_io_error) == Some(Errno::IO)
    }

    /// Whether fjall is refusing writes because of an earlier failure, whose cause it does not report.
    pub fn is_poisoned(&self) -> bool {
        matches!(self, Self::Fjall(fjall::Error::Poisoned))
    }

    /// What the operator can do about the error.
    pub fn advice(&self) -> &'static str {
        if self.is_damage() {
            return "check the disk, and run `rouse store repair`";
        }
        match self.os_error().map(io::Error::kind) {
            Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => "free some space on its disk",
            Some(ErrorKind::ReadOnlyFilesystem) => "mount its file system for writing",
            Some(ErrorKind::PermissionDenied) => "check its files' owner and permissions",
            _ => "check the disk, and this process's limits",
        }
    }

    fn os_error(&self) -> Option<&io::Error> {
        match self {
            Self::Disk(error) | Self::Fjall(fjall::Error::Storage(fjall::LsmError::Io(error))) => {
                Some(error).filter(|error| error.raw_os_error().is_some())
            }
            _ => None,
        }
    }
}

fn describe(error: &fjall::Error) -> String {
    match error {
        fjall::Error::Poisoned => "a write, flush or compaction of its tables has failed".into(),
        fjall::Error::Locked => "its tables are still in use".into(),
        fjall::Error::Storage(fjall::LsmError::Io(error)) => error.to_string(),
        fjall::Error::Storage(fjall::LsmError::ChecksumMismatch { .. }) => {
            "a table does not match its checksum".into()
        }
        other => other.to_string(),
    }
}

impl From<fjall::Error> for StorageError {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(error) => Self::Disk(error),
            other => Self::Fjall(other),
        }
    }
}

impl From<postcard::Error> for StorageError {
    fn from(_: postcard::Error) -> Self {
        Self::DamagedRecord
    }
}
