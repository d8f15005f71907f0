//! Finds damaged files by name, from the checksums that fjall 3 writes and does not check.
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

use super::fault::Fault;
use super::manifest::{Listed, open_archive, read_current, read_manifest};

/// Quick, and comes before fjall opens the store: that would delete whatever a manifest does not list.
pub fn check_manifests(store: &Path) -> Result<(), Fault> {
    for name in ["version", "keyspaces"] {
        expect(store.join(name), |path| path.exists())?;
    }
    for (table, _) in tables(store, is_rewritten)? {
        expect(table, |path| !open_archive(path).is_err_and(|error| is_loss(&error)))?;
    }
    // It holds nothing, and fjall will not open without it.
    File::options().append(true).create(true).open(store.join("lock"))?;
    Ok(())
}

/// Puts a file's name to an error of fjall's, if it can. That may take a reading of every table.
pub fn blame(store: &Path, fault: &Fault) -> Option<Fault> {
    match fault {
        Fault::Engine(fjall::Error::InvalidVersion(_)) => Some(Fault::File(store.join("version"))),
        Fault::Engine(fjall::Error::JournalRecovery(_)) => Some(Fault::File(store.join("*.jnl"))),
        Fault::Engine(fjall::Error::Storage(_)) | Fault::Damaged if fault.is_unreadable() => {
            damaged_files(store).map_or_else(Some, |files| files.into_iter().next().map(Fault::File))
        }
        _ => None,
    }
}

/// Reads every table and blob file. The store may be open.
pub fn damaged_files(store: &Path) -> Result<Vec<PathBuf>, Fault> {
    // A compaction may replace a manifest as it is read, or delete a table that was listed.
    let list = || tables(store, is_rewritten).or_else(|_| tables(store, is_rewritten));
    let mut suspects = list()?;
    suspects.retain(|(path, sum)| checksum(path).map_or_else(|error| is_loss(&error), |found| found != *sum));
    let listed = list()?;
    Ok(suspects.into_iter().filter(|suspect| listed.contains(suspect)).map(|(path, _)| path).collect())
}

/// Whether an error is the file's, and not one of this process's rights or limits.
fn is_loss(error: &io::Error) -> bool {
    Errno::from_io_error(error).is_none_or(|errno| [Errno::NOENT, Errno::IO].contains(&errno))
}

/// When syncs fail, fjall may write a manifest twice and its checksum once. The tables then vouch for it.
fn is_rewritten(tables: &[Listed]) -> bool {
    tables.iter().all(|(path, sum)| checksum(path).is_ok_and(|found| found == *sum))
}

fn expect(path: PathBuf, is_sound: impl FnOnce(&Path) -> bool) -> Result<PathBuf, Fault> {
    if is_sound(&path) { Ok(path) } else { Err(Fault::File(path)) }
}

/// A manifest that does not match its checksum is an error, unless it `is_excused`.
fn tables(store: &Path, is_excused: fn(&[Listed]) -> bool) -> Result<Vec<Listed>, Fault> {
    let mut tables = Vec::new();
    for entry in fs::read_dir(store.join("keyspaces"))? {
        let keyspace = entry?.path();
        let has_tables = fs::read_dir(keyspace.join("tables")).is_ok_and(|mut files| files.next().is_some());
        let current = keyspace.join("current");
        // One that a crash left half made has neither.
        if has_tables || current.exists() {
            let (manifest, sum) = read_current(&current)
                .map_err(|error| if is_loss(&error) { Fault::File(current.clone()) } else { error.into() })?;
            let manifest = keyspace.join(format!("v{manifest}"));
            let is_intact = checksum(&manifest).is_ok_and(|found| found == sum);
            let listed = read_manifest(&manifest, &keyspace).ok();
            let listed = listed.filter(|listed| is_intact || is_excused(listed));
            tables.extend(listed.ok_or(Fault::Mismatch(manifest, current))?);
        }
    }
    Ok(tables)
}

fn checksum(path: &Path) -> io::Result<u128> {
    let (mut file, mut hasher) = (BufReader::with_capacity(64 << 10, File::open(path)?), Xxh3Default::new());
    while let bytes @ [_, ..] = file.fill_buf()? {
        let size = bytes.len();
        hasher.update(bytes);
        file.consume(size);
    }
    Ok(hasher.digest128())
}
