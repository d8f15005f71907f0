//! Why the store cannot open, or cannot go on.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crate::mailbox::metadata::UnknownSecret;
use rustix::io::Errno;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Disk(#[from] io::Error),
    #[error("{}", describe(.0))]
    Engine(fjall::Error),
    #[error("a record is damaged")]
    Damaged,
    #[error("{} is missing or damaged", .0.display())]
    File(PathBuf),
    #[error("{} or {} is missing or damaged", .0.display(), .1.display())]
    Mismatch(PathBuf, PathBuf),
    #[error(
        "it has lost synced writes, so store/*.jnl or a folder in store/keyspaces is missing or damaged (to go on \
         with what is left, delete {})", watermark.display()
    )]
    Shortened { watermark: PathBuf },
    #[error(
        "it has lost synced writes, so journal/{thread}-*.jnl is missing or damaged (to go on with what is left, \
         delete the file watermark)"
    )]
    Journal { thread: usize },
    #[error(
        "{} is damaged in a part that had been synced (to go on without all from there on, delete {})",
        journal.display(), watermark.display()
    )]
    Batch { journal: PathBuf, watermark: PathBuf },
    #[error(
        "its damaged tables cannot be compacted, and it has taken all the writes that it can without that"
    )]
    Uncompacted,
    #[error("a broadcast has yet to reach all its devices")]
    UnfinishedBroadcast,
    #[error("{0}")]
    Secret(#[from] UnknownSecret),
}

impl Fault {
    /// Whether the store's files do not hold what was written to them.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Disk(_) | Self::UnfinishedBroadcast | Self::Secret(_) => false,
            Self::Engine(fjall::Error::Poisoned | fjall::Error::Locked) => false,
            // A file that is too short has fjall seek to before its start.
            Self::Engine(_) => self.os_error().is_none_or(|error| error.kind() == ErrorKind::InvalidInput),
            _ => true,
        }
    }

    /// The same, or a table cannot be read from the disk.
    pub fn is_unreadable(&self) -> bool {
        self.is_damage()
            || matches!(self, Self::Engine(_))
                && self.os_error().and_then(Errno::from_io_error) == Some(Errno::IO)
    }

    /// Whether fjall refuses writes after an earlier failure, whose cause it does not give.
    pub fn is_poison(&self) -> bool {
        matches!(self, Self::Engine(fjall::Error::Poisoned))
    }

    /// What the operator can do about it.
    pub fn advice(&self) -> &'static str {
        match self.os_error().map(io::Error::kind) {
            _ if self.is_damage() => "check the disk, and run `rouse store repair`",
            Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => "free some space on its disk",
            Some(ErrorKind::ReadOnlyFilesystem) => "mount its file system for writing",
            Some(ErrorKind::PermissionDenied) => "check its files' owner and permissions",
            _ => "check the disk, and this process's limits",
        }
    }

    fn os_error(&self) -> Option<&io::Error> {
        match self {
            Self::Disk(error) | Self::Engine(fjall::Error::Storage(fjall::LsmError::Io(error))) => {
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

impl From<fjall::Error> for Fault {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(error) => Self::Disk(error),
            other => Self::Engine(other),
        }
    }
}

impl From<postcard::Error> for Fault {
    fn from(_: postcard::Error) -> Self {
        Self::Damaged
    }
}
