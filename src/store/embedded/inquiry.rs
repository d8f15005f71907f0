//! Finds out which files are behind a failed read, and keeps [`Condition::Damaged`] up to date.
//!
//! That takes a reading of every table, so it has a thread of its own and is done seldom.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::fault::Fault;
use super::inspection::damaged_files;
use crate::store::health::{Condition, Health};

/// Between scans it waits this many times as long as the last one took, and at least so long.
const REST_FACTOR: u32 = 20;
const REST_MIN: Duration = Duration::from_secs(60);

/// Once a file has been named, a scan could only add to that.
const REST_WITH_DAMAGE: Duration = Duration::from_secs(3600);

const NAMED_FILES_MAX: usize = 8;
const ADVICE: &str =
    "requests that need what is damaged are refused; stop the server, and run `rouse store repair`";

pub struct Inquiry {
    store: PathBuf,
    health: Arc<Health>,
    /// A fault that no scan has yet been started for.
    unexplained: Option<Fault>,
    scan: Option<Scan>,
    scan_after: Instant,
    has_found_damage: bool,
}

struct Scan {
    fault: Fault,
    started: Instant,
    thread: JoinHandle<Result<Vec<PathBuf>, Fault>>,
}

impl Inquiry {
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

    /// Has a scan look into a fault, when the next one is due.
    pub fn note(&mut self, fault: Fault) {
        if self.scan.is_none() {
            self.unexplained = Some(fault);
        }
    }

    /// For a fault that has stopped the store's writes, and so cannot wait.
    pub fn note_urgent(&mut self, fault: Fault) {
        self.scan_after = Instant::now();
        self.note(fault);
        self.poll();
    }

    pub fn poll(&mut self) {
        if let Some(Scan { fault, started, thread }) = self.scan.take_if(|scan| scan.thread.is_finished()) {
            match thread.join() {
                Ok(Ok(files)) => self.report(&fault, &files),
                Ok(Err(culprit)) => self.report(&culprit, &[]),
                Err(_) => self.report(&fault, &[]),
            }
            let rest = if self.has_found_damage { REST_WITH_DAMAGE } else { REST_MIN };
            self.scan_after = Instant::now() + rest.max(REST_FACTOR * started.elapsed());
        }
        if let Some(fault) = self.unexplained.take_if(|_| self.scan_after <= Instant::now()) {
            if !self.has_found_damage {
                tracing::warn!("looking for a damaged file in {}, since {fault}", self.store.display());
            }
            let (store, builder) =
                (self.store.clone(), std::thread::Builder::new().name("store-inquiry".into()));
            let thread = builder.spawn(move || damaged_files(&store)).ok();
            self.scan = thread.map(|thread| Scan { fault, started: Instant::now(), thread });
        }
    }

    fn report(&mut self, fault: &Fault, files: &[PathBuf]) {
        let names = Vec::from_iter(files.iter().take(NAMED_FILES_MAX).map(|file| file.display().to_string()));
        let damage = match files.len() {
            0 => fault.is_damage().then(|| fault.to_string()),
            1 => Some(format!("{} is damaged", names[0])),
            count => Some(format!("{count} files are damaged, among them {}", names.join(", "))),
        };
        if damage.is_none() {
            tracing::warn!("no file of the store is damaged, though {fault}; check the disk");
        }
        self.has_found_damage = !files.is_empty();
        self.health.set(Condition::Damaged, damage.map(|damage| format!("{damage}: {ADVICE}")));
    }
}
