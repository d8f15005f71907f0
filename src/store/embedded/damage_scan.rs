//! Finds the damaged files behind a failed read, and keeps [`Condition::Damaged`] up to date.
//!
//! A scan reads every table, so it has a thread of its own and runs rarely.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::error::StorageError;
use super::inspection::damaged_files;
use crate::store::health::{Condition, Health};

/// The pause between scans is this many times the duration of the last one, and at least [`PAUSE_MIN`].
const PAUSE_FACTOR: u32 = 20;
const PAUSE_MIN: Duration = Duration::from_secs(60);

/// The pause once a damaged file is known. Another scan could only add more files.
const PAUSE_AFTER_DAMAGE: Duration = Duration::from_secs(3600);

const NAMED_FILES_MAX: usize = 8;
const ADVICE: &str =
    "requests that need what is damaged are refused; stop the server, and run `rouse store repair`";

pub struct DamageScanner {
    store: PathBuf,
    health: Arc<Health>,
    /// An error for which no scan has been started yet.
    unexplained: Option<StorageError>,
    scan: Option<Scan>,
    scan_after: Instant,
    has_found_damage: bool,
}

struct Scan {
    error: StorageError,
    started: Instant,
    thread: JoinHandle<Result<Vec<PathBuf>, StorageError>>,
}

impl DamageScanner {
    pub fn new(store: PathBuf, health: Arc<Health>) -> Self {
        Self {
            store,
            health,
            unexplained: None,
            scan: None,
            scan_after: Instant::now(),
            has_found_damage: false,
        }
    }

    pub fn has_found_damage(&self) -> bool {
        self.has_found_damage
    }

    pub fn is_scanning(&self) -> bool {
        self.scan.is_some()
    }

    /// Has the next scan look for the cause of an error. Does nothing while a scan is running.
    pub fn note(&mut self, error: StorageError) {
        if self.scan.is_none() {
            self.unexplained = Some(error);
        }
    }

    /// Scans at once, for an error that has stopped the store's writes.
    pub fn note_urgent(&mut self, error: StorageError) {
        self.scan_after = Instant::now();
        self.note(error);
        self.poll();
    }

    /// Reports the result of a finished scan, and starts the next if one is due.
    pub fn poll(&mut self) {
        if let Some(Scan { error, started, thread }) = self.scan.take_if(|scan| scan.thread.is_finished()) {
            match thread.join() {
                Ok(Ok(files)) => self.report(&error, &files),
                Ok(Err(located)) => self.report(&located, &[]),
                Err(_) => self.report(&error, &[]),
            }
            let pause = if self.has_found_damage { PAUSE_AFTER_DAMAGE } else { PAUSE_MIN };
            self.scan_after = Instant::now() + pause.max(PAUSE_FACTOR * started.elapsed());
        }
        if self.scan_after <= Instant::now()
            && let Some(error) = self.unexplained.take()
        {
            if !self.has_found_damage {
                tracing::warn!("looking for a damaged file in {}, since {error}", self.store.display());
            }
            let store = self.store.clone();
            let builder = std::thread::Builder::new().name("store-scan".into());
            let thread = builder.spawn(move || damaged_files(&store)).ok();
            self.scan = thread.map(|thread| Scan { error, started: Instant::now(), thread });
        }
    }

    fn report(&mut self, error: &StorageError, files: &[PathBuf]) {
        let names = Vec::from_iter(files.iter().take(NAMED_FILES_MAX).map(|file| file.display().to_string()));
        let damage = match files.len() {
            0 => error.is_damage().then(|| error.to_string()),
            1 => Some(format!("{} is damaged", names[0])),
            count => Some(format!("{count} files are damaged, among them {}", names.join(", "))),
        };
        if damage.is_none() {
            tracing::warn!("no file of the store is damaged, though {error}; check the disk");
        }
        self.has_found_damage = !files.is_empty();
        self.health.set(Condition::Damaged, damage.map(|damage| format!("{damage}: {ADVICE}")));
    }
}
