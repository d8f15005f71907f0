//! Reads every record that can still be read out of a store's files.

mod blobs;
mod file;
mod fjall_journal;
mod journals;
mod manifest;
mod scanner;
mod state;
mod tables;

use std::fs;
use std::path::{Path, PathBuf};

use self::file::OldFile;
use self::manifest::Manifest;
use self::state::Salvage;
use super::report::{Finding, Report};
use super::staging::Staging;
use crate::store::embedded::database::KEYSPACES;
use crate::store::embedded::directory::Directory;
use crate::store::embedded::error::StorageError;

/// Fails only if the staging database cannot be written.
pub fn salvage(
    directory: &Directory,
    store: &Path,
    staging: &mut Staging,
    report: &mut Report,
) -> Result<(), StorageError> {
    let mut salvage = Salvage::new(staging, report);
    // Keyspace 0 is fjall's own, and holds only the configuration of the others.
    for number in 0..=KEYSPACES.len() {
        read_keyspace(&mut salvage, &store.join("keyspaces").join(number.to_string()), number > 0)?;
    }
    let fjall_journals = numbered_files(store, ".jnl");
    if fjall_journals.is_empty() {
        salvage.report.add(Finding::Missing(store.join("*.jnl")));
    }
    for path in fjall_journals {
        if let Some(file) = salvage.open(path) {
            fjall_journal::read(&mut salvage, &file)?;
        }
    }

    let watermark = fs::read(directory.watermark()).unwrap_or_default();
    let watermark = String::from_utf8_lossy(&watermark);
    let mut lines = watermark.lines();
    if lines.next().and_then(|line| line.parse::<u64>().ok()).is_some_and(|noted| noted > salvage.level) {
        salvage.report.add(Finding::Shortened(store.to_owned()));
    }
    journals::read(&mut salvage, &directory.journals(), lines.next().unwrap_or_default())
}

fn read_keyspace(salvage: &mut Salvage, folder: &Path, has_records: bool) -> Result<(), StorageError> {
    let manifest = Manifest::read(folder);
    if manifest.is_none() {
        let finding = if has_records { Finding::Manifest } else { Finding::Harmless };
        salvage.report.add(finding(folder.to_owned()));
    }
    let mut is_complete = manifest.is_some();
    for path in manifest.iter().flat_map(Manifest::files).filter(|path| !path.exists()) {
        let finding = if has_records { Finding::Missing } else { Finding::Harmless };
        salvage.report.add(finding(path.to_owned()));
        is_complete = false;
    }
    for (name, read) in [("tables", tables::read as fn(&mut Salvage, &OldFile) -> _), ("blobs", blobs::read)]
    {
        // The manifest may name files in a folder that cannot be listed.
        let mut paths = numbered_files(&folder.join(name), "");
        if paths.is_empty() {
            let listed = manifest.iter().flat_map(Manifest::files);
            paths.extend(listed.filter(|path| path.starts_with(folder.join(name)) && path.exists()).cloned());
        }
        for path in paths {
            let checksum = manifest.as_ref().and_then(|manifest| manifest.checksum(&path));
            // An unlisted file was being written or has been replaced, and could bring back removed records.
            if checksum.is_none() && is_complete {
                continue;
            }
            let findings_before = salvage.report.summary.findings;
            let Some(file) = salvage.open(path) else { continue };
            if has_records {
                read(salvage, &file)?;
            }
            if findings_before == salvage.report.summary.findings
                && checksum.is_some_and(|sum| sum != file.checksum())
            {
                salvage.report.add(Finding::Harmless(file.path));
            }
        }
    }
    Ok(())
}

/// The files whose names are a number and this suffix, in the order of the numbers.
fn numbered_files(folder: &Path, suffix: &str) -> Vec<PathBuf> {
    let number = |entry: &fs::DirEntry| entry.file_name().to_str()?.strip_suffix(suffix)?.parse::<u64>().ok();
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files = Vec::from_iter(entries.filter_map(|entry| Some((number(&entry)?, entry.path()))));
    files.sort_unstable();
    files.into_iter().map(|(_, path)| path).collect()
}
