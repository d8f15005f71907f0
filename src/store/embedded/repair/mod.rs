//! `rouse store repair`: makes a new data directory from all that can be read of a damaged one.
//!
//! ```text
//! the old files ─ salvage ─ staging: each record's last known value ─ rebuild ─ the new store
//! ```
//!
//! fjall changes a store as it opens it, and opens none with certain damage. So the old files are parsed here, and
//! only ever read. Neither step holds more than a part of a file, or one mailbox, in memory.

mod rebuild;
mod report;
mod salvage;
mod staging;

use std::fs;
use std::path::Path;

use self::report::Report;
pub use self::report::{Finding, Summary};
use self::staging::Staging;
use super::database::Database;
use super::directory::Directory;
use super::fault::Fault;
use crate::config::{SecretKey, Settings};

/// In the new directory, until the repair is over.
const STAGING_FOLDER: &str = "staging";

const CACHE_BYTES: usize = 16 << 20;

/// `tell` hears of damage as it is found. The error is one line, with the cause and the cure.
pub fn repair(
    from: &Path,
    to: &Path,
    settings: &Settings,
    tell: &mut dyn FnMut(Finding),
) -> Result<Summary, String> {
    let (old, is_format_lost) = Directory::open_damaged(from)?;
    let mut new = Directory::create_unfinished(to, from, "repair")?;
    let mut report = Report::new(tell);
    if is_format_lost {
        report.add(Finding::Format);
    }
    let secret = Directory::secret_file(from);
    let is_sound =
        |file: &&Path| fs::read_to_string(file).is_ok_and(|text| SecretKey::try_from(text).is_ok());
    match secret.as_deref().filter(is_sound) {
        Some(file) => new.adopt_secret(file)?,
        None if settings.secrets.is_empty() => report.add(Finding::Secret),
        None => {}
    }
    copy(&old, &mut new, settings, &mut report).map_err(|fault| {
        format!(
            "cannot write to {}: {fault}; it needs room for twice the store, so empty it and repair again",
            to.display()
        )
    })?;
    Ok(report.summary)
}

fn copy(old: &Directory, new: &mut Directory, settings: &Settings, report: &mut Report) -> Result<(), Fault> {
    // First, since a server refuses a directory that has a store and no format.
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
