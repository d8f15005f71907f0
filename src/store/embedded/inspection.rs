//! Identifies damaged files, using the checksums that fjall 3 writes but does not verify.
//!
//! ```text
//! version                  fjall's format
//! <n>.jnl                  journals
//! keyspaces/<n>/current    the number of a manifest, and its checksum
//! keyspaces/<n>/v<n>       a manifest: each table's number and checksum
//! keyspaces/<n>/tables/<n>
//! keyspaces/<n>/blobs/<n>  large values, which the manifest lists too
//! ```

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use xxhash_rust::xxh3::Xxh3Default;

use super::error::StorageError;
use super::manifest::{ListedFile, open_archive, read_current, read_manifest};

/// A quick check that must run before fjall opens the store, since fjall deletes every file that no manifest lists.
pub fn check_manifests(store: &Path) -> Result<(), StorageError> {
    for name in ["version", "keyspaces"] {
        require(store.join(name), |path| path.exists())?;
    }
    for (table, _) in listed_files(store)? {
        require(table, |path| !open_archive(path).is_err_and(|error| is_file_error(&error)))?;
    }
    // The lock file is empty, but fjall will not open without it.
    File::options().append(true).create(true).open(store.join("lock"))?;
    Ok(())
}

/// Turns an error from fjall into one that names the damaged file, if possible. This may read every table.
pub fn locate_damage(store: &Path, error: &StorageError) -> Option<StorageError> {
    match error {
        StorageError::Fjall(fjall::Error::InvalidVersion(_)) => {
            Some(StorageError::DamagedFile(store.join("version")))
        }
        StorageError::Fjall(fjall::Error::JournalRecovery(_)) => {
            Some(StorageError::DamagedFile(store.join("*.jnl")))
        }
        StorageError::Fjall(fjall::Error::Storage(_)) | StorageError::DamagedRecord
            if error.is_unreadable() =>
        {
            damaged_files(store)
                .map_or_else(Some, |files| files.into_iter().next().map(StorageError::DamagedFile))
        }
        _ => None,
    }
}

/// Verifies the checksum of every table and blob file. The store may be open.
pub fn damaged_files(store: &Path) -> Result<Vec<PathBuf>, StorageError> {
    // A compaction may replace a manifest as it is read, or delete a table that was listed.
    let list = || listed_files(store).or_else(|_| listed_files(store));
    let mut suspects = list()?;
    suspects.retain(|(path, sum)| {
        checksum(path).map_or_else(|error| is_file_error(&error), |found| found != *sum)
    });
    let listed = list()?;
    Ok(suspects.into_iter().filter(|suspect| listed.contains(suspect)).map(|(path, _)| path).collect())
}

/// Whether an error is a problem with the file itself, rather than with this process's permissions or limits.
fn is_file_error(error: &io::Error) -> bool {
    Errno::from_io_error(error).is_none_or(|errno| [Errno::NOENT, Errno::IO].contains(&errno))
}

/// When syncs fail, fjall may write a manifest twice but its checksum only once. Such a manifest is accepted if every
/// table that it lists matches its own checksum.
fn is_rewritten(tables: &[ListedFile]) -> bool {
    tables.iter().all(|(path, sum)| checksum(path).is_ok_and(|found| found == *sum))
}

fn require(path: PathBuf, is_valid: impl FnOnce(&Path) -> bool) -> Result<PathBuf, StorageError> {
    if is_valid(&path) { Ok(path) } else { Err(StorageError::DamagedFile(path)) }
}

/// Lists the tables and blob files of all keyspaces. A manifest that does not match its checksum is an error, unless it
/// was rewritten.
fn listed_files(store: &Path) -> Result<Vec<ListedFile>, StorageError> {
    let mut tables = Vec::new();
    for entry in fs::read_dir(store.join("keyspaces"))? {
        let keyspace = entry?.path();
        let has_tables = fs::read_dir(keyspace.join("tables")).is_ok_and(|mut files| files.next().is_some());
        let current = keyspace.join("current");
        // A keyspace whose creation a crash interrupted has neither tables nor `current`.
        if has_tables || current.exists() {
            let (manifest, sum) = read_current(&current).map_err(|error| {
                if is_file_error(&error) { StorageError::DamagedFile(current.clone()) } else { error.into() }
            })?;
            let manifest = keyspace.join(format!("v{manifest}"));
            let is_intact = checksum(&manifest).is_ok_and(|found| found == sum);
            let listed = read_manifest(&manifest, &keyspace).ok();
            let listed = listed.filter(|listed| is_intact || is_rewritten(listed));
            tables.extend(listed.ok_or(StorageError::ManifestMismatch(manifest, current))?);
        }
    }
    Ok(tables)
}

fn checksum(path: &Path) -> io::Result<u128> {
    let mut file = BufReader::with_capacity(64 << 10, File::open(path)?);
    let mut hasher = Xxh3Default::new();
    while let bytes @ [_, ..] = file.fill_buf()? {
        let size = bytes.len();
        hasher.update(bytes);
        file.consume(size);
    }
    Ok(hasher.digest128())
}
