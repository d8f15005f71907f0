//! Why the store cannot open, or cannot go on.

use std::path::PathBuf;

use crate::mailbox::metadata::UnknownSecret;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Disk(#[from] std::io::Error),
    #[error("{0}")]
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
    #[error("{0}")]
    Secret(#[from] UnknownSecret),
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
