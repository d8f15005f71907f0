//! Keeps the store serving: it starts a run, falls back to a read-only one when that fails, and reopens the store once
//! the disk can be written again.
//!
//! After a failed write, neither a journal nor fjall can be trusted with another write, but both can still be read. So
//! the read-only run uses the database that is already open, and only reads from the disk.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::backup::Source;
use super::damage_scan::DamageScanner;
use super::database::Database;
use super::error::StorageError;
use super::inspection::locate_damage;
use super::launcher::{Compaction, Launcher, ReadOnlyRun, WritableRun};
use super::migration::migrate;
use super::partition::Shared;
use super::probe::probe;
use super::watermark::Watermark;
use super::worker::Ownership;
use crate::store::health::Condition;

const CHECK_EVERY: Duration = Duration::from_millis(250);
const STOP_CHECK_EVERY: Duration = Duration::from_millis(20);
/// This is short, because devices are paused during a release.
const RELEASE_CHECK_EVERY: Duration = Duration::from_millis(1);
const PROBE_EVERY: Duration = Duration::from_secs(1);

/// Some failures pass the probe and then recur. So the wait before a reopening doubles, until a run lasts for
/// [`STABLE_RUN`].
const REOPEN_AFTER_MIN: Duration = Duration::from_secs(1);
const REOPEN_AFTER_MAX: Duration = Duration::from_secs(32);
const STABLE_RUN: Duration = Duration::from_secs(30);

/// After fjall has failed, the store is reopened once after this long even if the disk is still full. That deletes the
/// output of failed compactions.
const FORCED_REOPEN_AFTER: Duration = Duration::from_secs(60);

/// How long to wait for the threads of a finished run. Any that remain are assumed to be hung.
const THREAD_EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// The free space that a reopening needs in addition to what it recovers: one flush, and a segment for each thread.
const FLUSH_BYTES: u64 = 4 << 20;
const SEGMENT_BYTES: u64 = 1 << 20;

/// Why the store cannot write, for the operator. It is `None` while the store is writable.
pub type OutageReason = Arc<Mutex<Option<String>>>;

pub struct Supervisor {
    launcher: Launcher,
    exits: Receiver<Option<StorageError>>,
    outage_reason: OutageReason,
    backup_source: Source,
    damage_scanner: DamageScanner,
    /// The threads of finished runs. They might still write, so the store is not reopened while any remains.
    old_threads: Vec<JoinHandle<()>>,
    /// The last writable run's watermark. Maintenance and backups hold it for as long as they hold the database, so its
    /// reference count shows whether they have finished.
    old_watermark: Weak<Watermark>,
    reopen_after: Duration,
    /// Whether the store has been reopened on a full disk since the last stable run.
    has_forced_reopen: bool,
}

enum State {
    Writable(WritableRun),
    Failed(Outage),
    /// The run has ended cleanly, so that another process can open the store.
    Releasing,
}

struct Outage {
    error: StorageError,
    /// `None` if the database could not be opened.
    database: Option<Database>,
    /// `None` if even a read-only run could not be started. Every request is then refused.
    run: Option<ReadOnlyRun>,
}

impl Supervisor {
    pub fn new(
        launcher: Launcher,
        exits: Receiver<Option<StorageError>>,
        outage_reason: OutageReason,
        backup_source: Source,
    ) -> Self {
        Self {
            damage_scanner: DamageScanner::new(launcher.directory.store(), launcher.context.health.clone()),
            launcher,
            exits,
            outage_reason,
            backup_source,
            old_threads: Vec::new(),
            old_watermark: Weak::new(),
            reopen_after: Duration::ZERO,
            has_forced_reopen: false,
        }
    }

    /// Starts the supervisor's thread, and waits until the store can serve at least reads. The returned channel
    /// disconnects when the store has closed.
    pub fn start(self) -> Result<Receiver<()>, StorageError> {
        let (opened, outcome) = bounded(1);
        let (alive, closed) = bounded(0);
        // Recovery runs on the new thread, which can then return the memory that it used to the system.
        std::thread::Builder::new().name("store".into()).spawn(move || {
            let outcome = self.supervise(&opened);
            drop::<Sender<()>>(alive);
            _ = opened.try_send(outcome);
        })?;
        outcome.recv().unwrap_or(Err(StorageError::DamagedRecord)).map(|()| closed)
    }

    /// Runs until the store is stopped. It can fail only before it has sent on `opened`.
    fn supervise(mut self, opened: &Sender<Result<(), StorageError>>) -> Result<(), StorageError> {
        let store = self.launcher.directory.store();
        let name_file = |error| locate_damage(&store, &error).unwrap_or(error);
        migrate(&mut self.launcher.directory, &self.launcher.context.settings).map_err(name_file)?;
        let mut state = match self.open() {
            State::Failed(Outage { error, run: None, .. }) => return Err(name_file(error)),
            state => state,
        };
        crate::log::release_engine_lines();
        _ = opened.send(Ok(()));
        loop {
            (self.launcher.context.trim_memory)();
            let next = match state {
                State::Writable(run) => self.wait_for_failure(run),
                State::Failed(outage) => self.wait_and_reopen(outage),
                State::Releasing => self.release_and_wait(),
            };
            let Some(next) = next else { break };
            state = next;
        }
        self.wait_for_old_threads();
        Ok(())
    }

    fn open(&mut self) -> State {
        let state = self.start_run();
        let ownership =
            if matches!(state, State::Writable(_)) { Ownership::Owned } else { Ownership::Failed };
        self.launcher
            .control
            .change_ownership(&[Ownership::Owned, Ownership::Failed, Ownership::Released], ownership);
        state
    }

    fn start_run(&mut self) -> State {
        let compaction = if self.damage_scanner.has_found_damage() {
            Compaction::AroundDamage
        } else {
            Compaction::ByFjall
        };
        let (database, watermark) = match self.launcher.open_database(compaction) {
            Ok(opened) => opened,
            Err(error) => return State::Failed(Outage { error, database: None, run: None }),
        };
        match self.launcher.start_writable(database.clone(), watermark, compaction, &mut self.old_threads) {
            Ok(run) => {
                *self.outage_reason.lock() = None;
                self.launcher.context.health.set(Condition::ReadOnly, None);
                self.backup_source.set(Some(&run.handles));
                State::Writable(run)
            }
            Err(error) => self.fall_back(database, error),
        }
    }

    /// Starts a read-only run after `error`. If that finds damage, the damage is reported in place of `error`.
    fn fall_back(&mut self, database: Database, error: StorageError) -> State {
        let (error, run) = match self.launcher.start_read_only(&database, &mut self.old_threads) {
            Ok(run) => (error, Some(run)),
            Err(damage) if damage.is_damage() => (damage, None),
            Err(_) => (error, None),
        };
        let outage = Outage { error, database: Some(database), run };
        match (&outage.run, &outage.error) {
            (Some(_), error @ StorageError::Uncompacted) => {
                self.report(&outage, &format!("{error} ({})", error.advice()))
            }
            (Some(_), error) => self.report(&outage, &error.to_string()),
            (None, _) => {}
        }
        State::Failed(outage)
    }

    fn report(&self, outage: &Outage, cause: &str) {
        let outage_reason = match outage.run {
            Some(_) => {
                format!("the store is read-only: {cause}; devices get their mail, and senders are refused")
            }
            None => format!("the store is unavailable: {cause}"),
        };
        *self.outage_reason.lock() = Some(outage_reason.clone());
        self.launcher.context.health.set(Condition::ReadOnly, Some(outage_reason));
    }

    /// Waits for a writable run to end, and returns the next state, or `None` if the store is stopping.
    fn wait_for_failure(&mut self, mut run: WritableRun) -> Option<State> {
        let started = Instant::now();
        let shared = run.handles.shared.clone();
        let error = self.wait_for_partitions(&shared).or_else(|| run.table_watchdog.take_error());
        self.old_threads.append(&mut run.threads);
        self.backup_source.set(None);
        self.old_watermark = Arc::downgrade(&run.handles.watermark);
        let control = &self.launcher.control;
        if control.is_stopping() || control.ownership() == Ownership::Releasing && error.is_none() {
            run.handles.watermark.note_journals(&shared);
            if let Err(error) = run.handles.raise_watermark() {
                tracing::warn!("cannot close the store in good order: {error}; its next start recovers it");
            }
            return (!control.is_stopping()).then_some(State::Releasing);
        }
        control.change_ownership(&[Ownership::Owned, Ownership::Releasing], Ownership::Failed);
        let error = error.unwrap_or_else(|| io::Error::other("its run was ended").into());
        tracing::error!("the store failed: {error}");
        if started.elapsed() >= STABLE_RUN {
            self.reopen_after = Duration::ZERO;
            self.has_forced_reopen = false;
        }
        let database = run.handles.database.clone();
        drop(run);
        Some(self.fall_back(database, error))
    }

    /// Unlocks the directory once nothing has its files open, and reopens the store if the next process fails. Returns
    /// `None` if the store is stopping.
    fn release_and_wait(&mut self) -> Option<State> {
        let control = self.launcher.control.clone();
        let wait_until = |holds: &mut dyn FnMut() -> bool| {
            while !holds() {
                if control.is_stopping() {
                    return None;
                }
                std::thread::sleep(RELEASE_CHECK_EVERY);
            }
            Some(())
        };
        wait_until(&mut || !self.has_old_users())?;
        self.launcher.directory.unlock();
        control.change_ownership(&[Ownership::Releasing], Ownership::Released);
        wait_until(&mut || control.is_reclaimed.load(Ordering::Relaxed))?;
        wait_until(&mut || self.launcher.directory.lock().unwrap_or(false))?;
        Some(self.open())
    }

    /// Waits until every partition has exited, and returns the first error that any reported.
    fn wait_for_partitions(&mut self, shared: &Shared) -> Option<StorageError> {
        let mut running = self.launcher.layout.threads();
        let mut first_error = None;
        while running > 0 {
            if let Ok(error) = self.exits.recv_timeout(CHECK_EVERY) {
                running -= 1;
                first_error = first_error.or(error);
                if first_error.is_some() || self.launcher.control.ownership() != Ownership::Releasing {
                    self.outage_reason.lock().get_or_insert_with(|| "the store is unavailable".into());
                }
            }
            self.poll_read_errors(shared);
        }
        shared.refuse_forwarded(&mut *(self.launcher.context.sink)());
        first_error
    }

    fn poll_read_errors(&mut self, shared: &Shared) {
        if let Some(error) = shared.read_errors.pop() {
            self.damage_scanner.note(error);
        }
        self.damage_scanner.poll();
    }

    /// Waits until the store is worth reopening, and reopens it. Returns the next state, or `None` if the store is
    /// stopping.
    fn wait_and_reopen(&mut self, mut outage: Outage) -> Option<State> {
        self.reopen_after = (2 * self.reopen_after).clamp(REOPEN_AFTER_MIN, REOPEN_AFTER_MAX);
        if outage.run.is_none() {
            let located = locate_damage(&self.launcher.directory.store(), &outage.error);
            let error = located.as_ref().unwrap_or(&outage.error);
            self.report(&outage, &format!("{error}; {}", error.advice()));
        }
        let is_writable = self.wait_until_writable(&outage);
        if let Some(mut run) = outage.run.take() {
            // A read-only run's partitions have nothing to save, so they are not asked to drain.
            run.shared.fail();
            self.wait_for_partitions(&run.shared);
            self.old_threads.append(&mut run.threads);
        }
        if self.launcher.control.is_stopping() {
            return None;
        }
        Some(match (is_writable && self.wait_for_old_threads(), outage.database) {
            (false, Some(database)) => self.fall_back(database, outage.error),
            (false, None) => State::Failed(Outage { error: outage.error, database: None, run: None }),
            (true, database) => {
                drop(database);
                let state = self.open();
                if matches!(state, State::Writable(_)) {
                    tracing::info!("the store is open again");
                }
                state
            }
        })
    }

    /// Probes the disk until the store should be reopened. Returns false if the store is stopping, or if the read-only
    /// run must be restarted.
    fn wait_until_writable(&mut self, outage: &Outage) -> bool {
        let mut probe = None::<JoinHandle<io::Result<()>>>;
        let mut probe_at = Instant::now();
        let reopen_at = Instant::now() + self.reopen_after;
        let mut is_writable = outage.database.is_none();
        // With no database there is no probe: a reopening interrupts nothing, and may at least give a read-only run.
        let needs_probe = outage.database.is_some() && !matches!(outage.error, StorageError::Uncompacted);
        // fjall does not say why it failed. If the probe finds the disk healthy, the cause may be a damaged table.
        let mut suspects_damage = outage.error.is_poisoned() || outage.error.is_unreadable();
        while !self.launcher.control.is_stopping() {
            match &outage.run {
                Some(run) => self.poll_read_errors(&run.shared),
                None => self.damage_scanner.poll(),
            }
            if let Some(outcome) = probe.take_if(|probe| probe.is_finished()).map(JoinHandle::join) {
                is_writable = matches!(outcome, Ok(Ok(())));
                probe_at = Instant::now() + PROBE_EVERY;
                if let Ok(Err(error)) = outcome {
                    self.report(outage, &error.to_string());
                    // A compaction that ran out of space leaves its output behind until the store is next opened.
                    let is_overdue = Instant::now() >= reopen_at + FORCED_REOPEN_AFTER;
                    if outage.error.is_poisoned() && is_overdue && !self.has_forced_reopen {
                        is_writable = true;
                        self.has_forced_reopen = true;
                    }
                } else if suspects_damage && !self.damage_scanner.has_found_damage() {
                    self.damage_scanner.note_urgent(io::Error::other(outage.error.to_string()).into());
                }
                suspects_damage = false;
            }
            if probe.is_none() && Instant::now() >= reopen_at {
                if !is_writable && outage.run.as_ref().is_none_or(|run| run.shared.has_failed()) {
                    return false;
                } else if is_writable && self.is_in_use(outage) {
                    self.report(
                        outage,
                        "a read, write or compaction from before its disk failed has yet to end",
                    );
                } else if is_writable
                    && (self.damage_scanner.has_found_damage() || !self.damage_scanner.is_scanning())
                {
                    return true;
                }
            }
            if needs_probe && probe.is_none() && Instant::now() >= probe_at {
                probe = self.start_probe(outage).ok();
            }
            std::thread::sleep(STOP_CHECK_EVERY);
        }
        false
    }

    /// Probes on a thread of its own, since the disk may hang.
    fn start_probe(&self, outage: &Outage) -> io::Result<JoinHandle<io::Result<()>>> {
        let recovered_bytes = outage.run.as_ref().map_or(0, |run| run.recovered_bytes as u64);
        // What is recovered goes to fjall's journal, and then to its tables.
        let needed_bytes =
            2 * recovered_bytes + FLUSH_BYTES + self.launcher.layout.threads() as u64 * SEGMENT_BYTES;
        let directory = self.launcher.directory.path().to_owned();
        std::thread::Builder::new().name("store-probe".into()).spawn(move || probe(&directory, needed_bytes))
    }

    /// Whether anything but the read-only run would keep the database from closing at once.
    fn is_in_use(&mut self, outage: &Outage) -> bool {
        self.has_old_users()
            || outage.database.as_ref().is_some_and(|database| database.fjall.active_compactions() > 0)
    }

    /// Whether a finished run still has a thread, its maintenance or a backup running.
    fn has_old_users(&mut self) -> bool {
        self.old_threads.retain(|thread| !thread.is_finished());
        !self.old_threads.is_empty() || self.old_watermark.strong_count() > 0
    }

    /// Returns false if some threads are still running after [`THREAD_EXIT_TIMEOUT`].
    fn wait_for_old_threads(&mut self) -> bool {
        let deadline = Instant::now() + THREAD_EXIT_TIMEOUT;
        loop {
            self.old_threads.retain(|thread| !thread.is_finished());
            if self.old_threads.is_empty() || Instant::now() >= deadline {
                return self.old_threads.is_empty();
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
