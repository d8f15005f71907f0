//! `rouse store repair`: makes a new data directory from all that can be read of a damaged one.
//!
//! ```text
//! the old files ─ salvage ─ staging: each record's last known value ─ rebuild ─ the new store
//! ```
//!
//! fjall modifies a store when it opens it, and cannot open one with certain kinds of damage. So the old files are
//! parsed here, and are never written. Neither step holds more than part of a file, or one mailbox, in memory.

mod rebuild;
mod report;
mod salvage;
mod staging;

use std::fs;
use std::path::{Path, PathBuf};

use self::report::Report;
pub use self::report::{Finding, Summary};
use self::staging::Staging;
use super::database::Database;
use super::directory::Directory;
use super::error::StorageError;
use super::open_error::OpenError;
use crate::config::{SecretKey, Settings};

/// A folder in the new directory, which is deleted when the repair ends.
const STAGING_FOLDER: &str = "staging";

const CACHE_BYTES: usize = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum RepairError {
    #[error(transparent)]
    Directory(#[from] OpenError),
    #[error(
        "cannot write to {path}: {error}; it needs room for twice the store, so empty it and repair again"
    )]
    Write { path: PathBuf, error: StorageError },
}

/// Repairs the data directory `from` into the new directory `to`, and reports damage to `on_finding` as it is found.
pub fn repair(
    from: &Path,
    to: &Path,
    settings: &Settings,
    on_finding: &mut dyn FnMut(Finding),
) -> Result<Summary, RepairError> {
    let (old, is_format_lost) = Directory::open_damaged(from)?;
    let mut new = Directory::create_unfinished(to, from, "repair")?;
    let mut report = Report::new(on_finding);
    if is_format_lost {
        report.add(Finding::Format);
    }
    let secret = Directory::secret_file(from);
    let is_valid =
        |file: &&Path| fs::read_to_string(file).is_ok_and(|text| SecretKey::try_from(text).is_ok());
    match secret.as_deref().filter(is_valid) {
        Some(file) => new.adopt_secret(file)?,
        None if settings.secrets.is_empty() => report.add(Finding::Secret),
        None => {}
    }
    copy(&old, &mut new, settings, &mut report)
        .map_err(|error| RepairError::Write { path: to.into(), error })?;
    Ok(report.summary)
}

fn copy(
    old: &Directory,
    new: &mut Directory,
    settings: &Settings,
    report: &mut Report,
) -> Result<(), StorageError> {
    // The store is created first, since a server refuses a directory that has a store and no `format` file.
    let database = Database::open(&new.store(), CACHE_BYTES)?;
    let staging_folder = new.path().join(STAGING_FOLDER);
    let mut staging = Staging::new(Database::open(&staging_folder, CACHE_BYTES)?);
    let store = if old.migrated_store().exists() { old.migrated_store() } else { old.store() };
    salvage::salvage(old, &store, &mut staging, report)?;
    rebuild::rebuild(&mut staging, &database, settings, report)?;
    drop((staging, database));
    fs::remove_dir_all(staging_folder)?;
    Ok(new.write_format()?)
}
