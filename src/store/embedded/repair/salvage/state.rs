//! The state that the readers of all kinds of file share during a salvage.

use std::path::PathBuf;

use super::file::OldFile;
use super::scanner::Scanner;
use crate::mailbox::Key;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys;
use crate::store::embedded::repair::report::{Finding, Report};
use crate::store::embedded::repair::staging::Staging;

pub struct Salvage<'a, 'r> {
    pub staging: &'a mut Staging,
    pub report: &'a mut Report<'r>,
    pub scanner: Scanner,
    /// The highest watermark level found in any file.
    pub level: u64,
}

impl<'a, 'r> Salvage<'a, 'r> {
    pub fn new(staging: &'a mut Staging, report: &'a mut Report<'r>) -> Self {
        Self { staging, report, scanner: Scanner::default(), level: 0 }
    }

    /// Opens a file, or reports it as missing.
    pub fn open(&mut self, path: PathBuf) -> Option<OldFile> {
        match OldFile::open(&path) {
            Ok(file) => Some(file),
            Err(_) => {
                self.report.add(Finding::Missing(path));
                None
            }
        }
    }

    /// Stages one version of a record from fjall's files.
    pub fn offer(&mut self, key: &[u8], sequence: u64, value: Option<&[u8]>) -> Result<(), StorageError> {
        let Some(key) = Key::parse(key) else { return Ok(()) };
        if key == keys::WATERMARK {
            self.level =
                self.level.max(value.and_then(|value| postcard::from_bytes(value).ok()).unwrap_or(0));
        }
        self.staging.offer(key, sequence, value)
    }
}
