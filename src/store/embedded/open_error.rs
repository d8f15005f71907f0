//! The errors of opening or creating a data directory and its store.

use std::io;
use std::path::{Path, PathBuf};

use super::error::StorageError;
use crate::mailbox::metadata::UnknownSecret;

/// Each message is one line, with the cause and what the operator can do about it.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use the data directory {path}: {error}; choose another with --data-dir")]
    UnusableDirectory { path: PathBuf, error: io::Error },
    #[error(
        "the data directory {path} is locked: it is in use by another server; stop that one, or choose another \
         with --data-dir"
    )]
    Locked { path: PathBuf },
    #[error("{path} holds no store; give a server's data_dir")]
    NoStore { path: PathBuf },

    #[error("{file} is missing or damaged; restore it from a backup, or run `rouse store repair`")]
    FormatLost { file: PathBuf },
    #[error("{path} is in format {found}, newer than the {supported} that this rouse reads; upgrade rouse")]
    NewerFormat { path: PathBuf, found: u32, supported: u32 },
    #[error(
        "{path} is in format {found}, and a repair reads only format {supported}; restore a backup, which a start \
         will migrate"
    )]
    TooOldToRepair { path: PathBuf, found: u32, supported: u32 },

    // The target is the new directory that a backup or a repair fills.
    #[error("cannot use {path}: {error}; give another directory")]
    UnusableTarget { path: PathBuf, error: io::Error },
    #[error("{path} is in {outer}, which a {command} leaves as it is; give a directory elsewhere")]
    TargetInsideSource { path: PathBuf, outer: PathBuf, command: &'static str },
    #[error("{path} is not empty; give a new directory")]
    TargetNotEmpty { path: PathBuf },

    #[error("cannot use {file}: {error}; fix that, or set secrets")]
    UnusableSecret { file: PathBuf, error: io::Error },
    #[error("{file} is damaged; restore it from a backup")]
    DamagedSecret { file: PathBuf },
    #[error("{file} is missing and the store is not new; restore the file, or set secrets")]
    MissingSecret { file: PathBuf },
    #[error("cannot copy {file}: {error}; copy it to {to} by hand")]
    CopySecret { file: PathBuf, to: PathBuf, error: io::Error },
    #[error("cannot open the store in {path}: {error}{}", generated_secret_hint(.generated.as_deref()))]
    WrongSecret { path: PathBuf, error: UnknownSecret, generated: Option<PathBuf> },

    #[error("cannot open the store in {path}: {error}; {}", .error.advice())]
    Storage { path: PathBuf, error: StorageError },
    #[error("cannot start a thread: {0}")]
    Spawn(io::Error),
}

fn generated_secret_hint(file: Option<&Path>) -> String {
    file.map(|file| format!("; the one that rouse generated is in {}", file.display())).unwrap_or_default()
}
