//! Reads every record that can still be read out of a store's files.

mod blobs;
mod engine_journal;
mod file;
mod journals;
mod manifest;
mod scanner;
mod tables;

use std::fs;
use std::path::{Path, PathBuf};

use self::file::OldFile;
use self::manifest::Manifest;
use self::scanner::Scanner;
use super::report::{Finding, Report};
use super::staging::Staging;
use crate::mailbox::Key;
use crate::store::embedded::database::KEYSPACES;
use crate::store::embedded::directory::Directory;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys;

struct Salvage<'a, 'r> {
    staging: &'a mut Staging,
    report: &'a mut Report<'r>,
    scanner: Scanner,
    /// The highest watermark in any file.
    level: u64,
}

/// It fails only if the staging cannot be written.
pub fn salvage(
    directory: &Directory,
    store: &Path,
    staging: &mut Staging,
    report: &mut Report,
) -> Result<(), Fault> {
    let mut salvage = Salvage { staging, report, scanner: Scanner::default(), level: 0 };
    // Keyspace 0 is fjall's own, and says only how the others are set up.
    for number in 0..=KEYSPACES.len() {
        salvage.keyspace(&store.join("keyspaces").join(number.to_string()), number > 0)?;
    }
    let engine_journals = numbered_files(store, ".jnl");
    if engine_journals.is_empty() {
        salvage.report.add(Finding::Missing(store.join("*.jnl")));
    }
    for path in engine_journals {
        if let Some(file) = salvage.open(path) {
            engine_journal::read(&mut salvage, &file)?;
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

impl Salvage<'_, '_> {
    fn keyspace(&mut self, folder: &Path, has_records: bool) -> Result<(), Fault> {
        let manifest = Manifest::read(folder);
        if manifest.is_none() {
            let finding = if has_records { Finding::Manifest } else { Finding::Harmless };
            self.report.add(finding(folder.to_owned()));
        }
        let mut is_complete = manifest.is_some();
        for path in manifest.iter().flat_map(Manifest::files).filter(|path| !path.exists()) {
            let finding = if has_records { Finding::Missing } else { Finding::Harmless };
            self.report.add(finding(path.to_owned()));
            is_complete = false;
        }
        for (name, read) in [("tables", tables::read as fn(&mut Self, &OldFile) -> _), ("blobs", blobs::read)]
        {
            // The manifest may name files in a folder that cannot be listed.
            let mut paths = numbered_files(&folder.join(name), "");
            if paths.is_empty() {
                let listed = manifest.iter().flat_map(Manifest::files);
                paths.extend(
                    listed.filter(|path| path.starts_with(folder.join(name)) && path.exists()).cloned(),
                );
            }
            for path in paths {
                let checksum = manifest.as_ref().and_then(|manifest| manifest.checksum(&path));
                // A file that is not listed was being written or has been replaced. It may bring back removed records.
                if checksum.is_none() && is_complete {
                    continue;
                }
                let (findings, Some(file)) = (self.report.summary.findings, self.open(path)) else {
                    continue;
                };
                if has_records {
                    read(self, &file)?;
                }
                if findings == self.report.summary.findings
                    && checksum.is_some_and(|sum| sum != file.checksum())
                {
                    self.report.add(Finding::Harmless(file.path));
                }
            }
        }
        Ok(())
    }

    fn open(&mut self, path: PathBuf) -> Option<OldFile> {
        OldFile::open(&path).inspect_err(|_| self.report.add(Finding::Missing(path))).ok()
    }

    /// Takes one version of a record, as fjall has it.
    fn offer(&mut self, key: &[u8], sequence: u64, value: Option<&[u8]>) -> Result<(), Fault> {
        let Some(key) = Key::parse(key) else { return Ok(()) };
        if key == keys::WATERMARK {
            self.level =
                self.level.max(value.and_then(|value| postcard::from_bytes(value).ok()).unwrap_or(0));
        }
        self.staging.offer(key, sequence, value)
    }
}

/// The files whose names are a number and this suffix, in the order of the numbers.
fn numbered_files(folder: &Path, suffix: &str) -> Vec<PathBuf> {
    let number = |entry: &fs::DirEntry| entry.file_name().to_str()?.strip_suffix(suffix)?.parse::<u64>().ok();
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files = Vec::from_iter(entries.filter_map(|entry| Some((number(&entry)?, entry.path()))));
    files.sort_unstable();
    files.into_iter().map(|(_, path)| path).collect()
}
