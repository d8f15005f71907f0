//! Keeps the store serving: it starts a run, falls back to a read-only one when that fails, and reopens the store once
//! the disk can be written again.
//!
//! After a failed write neither a journal nor fjall can be trusted with another, but both can still be read. So the
//! read-only run uses the database as it is, and needs nothing of the disk but reads.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::backup::Source;
use super::database::Database;
use super::fault::Fault;
use super::inquiry::Inquiry;
use super::inspection::blame;
use super::launcher::{Compaction, Launcher, ReadOnlyRun, WritableRun};
use super::migration::migrate;
use super::partition::Shared;
use super::probe::probe;
use super::watermark::Watermark;
use super::worker::Tenure;
use crate::store::health::Condition;

const LOOK_EVERY: Duration = Duration::from_millis(250);
const STOP_CHECK_EVERY: Duration = Duration::from_millis(20);
/// Devices are paused meanwhile.
const RELEASE_CHECK_EVERY: Duration = Duration::from_millis(1);
const PROBE_EVERY: Duration = Duration::from_secs(1);

/// Some faults pass the probe and come back. So the wait before a reopening doubles, until a run has lasted.
const REOPEN_AFTER_MIN: Duration = Duration::from_secs(1);
const REOPEN_AFTER_MAX: Duration = Duration::from_secs(32);
const LASTING_RUN: Duration = Duration::from_secs(30);

/// A store that fjall has failed in is reopened once after this long, even if the disk is still full.
const LEFTOVERS_AFTER: Duration = Duration::from_secs(60);

/// The threads of a run that has ended are waited for so long. Any that are left are taken to hang.
const THREADS_END_WITHIN: Duration = Duration::from_secs(2);

/// The free space that a reopening needs, beside that for what it recovers: a flush, and a segment for each thread.
const FLUSH_BYTES: u64 = 4 << 20;
const SEGMENT_BYTES: u64 = 1 << 20;

/// Why nothing can be stored, while that is so.
pub type Trouble = Arc<Mutex<Option<String>>>;

pub struct Supervisor {
    launcher: Launcher,
    ends: Receiver<Option<Fault>>,
    trouble: Trouble,
    source: Source,
    inquiry: Inquiry,
    /// The threads of runs that have ended. One might still write, so the store is not reopened while any is left.
    old_threads: Vec<JoinHandle<()>>,
    /// The last writable run's, which its maintenance and its backups hold for as long as they hold the database.
    old_watermark: Weak<Watermark>,
    reopen_after: Duration,
    /// Whether it has reopened the store on a disk that is still full, since the last lasting run.
    has_cleared_leftovers: bool,
}

enum State {
    Writable(WritableRun),
    Failed(Outage),
    /// Its run has ended in good order, for another process's sake.
    Releasing,
}

struct Outage {
    fault: Fault,
    /// There is none if it could not be opened.
    database: Option<Database>,
    /// There is none if not even that could be started. Then every request is refused.
    run: Option<ReadOnlyRun>,
}

impl Supervisor {
    pub fn new(launcher: Launcher, ends: Receiver<Option<Fault>>, trouble: Trouble, source: Source) -> Self {
        Self {
            inquiry: Inquiry::new(launcher.directory.store(), launcher.context.health.clone()),
            launcher,
            ends,
            trouble,
            source,
            old_threads: Vec::new(),
            old_watermark: Weak::new(),
            reopen_after: Duration::ZERO,
            has_cleared_leftovers: false,
        }
    }

    /// Returns once the store can serve, if only reads. The channel is closed once the store has been.
    pub fn start(self) -> Result<Receiver<()>, Fault> {
        let ((opened, outcome), (alive, closed)) = (bounded(1), bounded(0));
        // Recovery runs on this thread, which can then give back the memory that it took.
        std::thread::Builder::new().name("store".into()).spawn(move || {
            let outcome = self.supervise(&opened);
            drop::<Sender<()>>(alive);
            _ = opened.try_send(outcome);
        })?;
        outcome.recv().unwrap_or(Err(Fault::Damaged)).map(|()| closed)
    }

    /// Fails only before it has said that the store is `opened`.
    fn supervise(mut self, opened: &Sender<Result<(), Fault>>) -> Result<(), Fault> {
        let store = self.launcher.directory.store();
        let name_file = |fault| blame(&store, &fault).unwrap_or(fault);
        migrate(&mut self.launcher.directory, &self.launcher.context.settings).map_err(name_file)?;
        let mut state = match self.open() {
            State::Failed(Outage { fault, run: None, .. }) => return Err(name_file(fault)),
            state => state,
        };
        crate::log::release_engine_lines();
        _ = opened.send(Ok(()));
        loop {
            (self.launcher.context.trim_memory)();
            let next = match state {
                State::Writable(run) => self.await_fault(run),
                State::Failed(outage) => self.await_cure(outage),
                State::Releasing => self.await_reclaim(),
            };
            let Some(next) = next else { break };
            state = next;
        }
        self.await_old_threads();
        Ok(())
    }

    fn open(&mut self) -> State {
        let state = self.start_run();
        let tenure = if matches!(state, State::Writable(_)) { Tenure::Own } else { Tenure::Failed };
        self.launcher.control.change_tenure(&[Tenure::Own, Tenure::Failed, Tenure::Released], tenure);
        state
    }

    fn start_run(&mut self) -> State {
        let compaction =
            if self.inquiry.has_found_damage() { Compaction::AroundDamage } else { Compaction::ByFjall };
        let (database, watermark) = match self.launcher.open_database(compaction) {
            Ok(opened) => opened,
            Err(fault) => return State::Failed(Outage { fault, database: None, run: None }),
        };
        match self.launcher.start_writable(database.clone(), watermark, compaction, &mut self.old_threads) {
            Ok(run) => {
                *self.trouble.lock() = None;
                self.launcher.context.health.set(Condition::ReadOnly, None);
                self.source.set(Some(&run.watched));
                State::Writable(run)
            }
            Err(fault) => self.fall_back(database, fault),
        }
    }

    fn fall_back(&mut self, database: Database, fault: Fault) -> State {
        let (fault, run) = match self.launcher.start_read_only(&database, &mut self.old_threads) {
            Ok(run) => (fault, Some(run)),
            Err(graver) if graver.is_damage() => (graver, None),
            Err(_) => (fault, None),
        };
        let outage = Outage { fault, database: Some(database), run };
        match (&outage.run, &outage.fault) {
            (Some(_), fault @ Fault::Uncompacted) => {
                self.report(&outage, &format!("{fault} ({})", fault.advice()))
            }
            (Some(_), fault) => self.report(&outage, &fault.to_string()),
            (None, _) => {}
        }
        State::Failed(outage)
    }

    fn report(&self, outage: &Outage, cause: &str) {
        let trouble = match outage.run {
            Some(_) => {
                format!("the store is read-only: {cause}; devices get their mail, and senders are refused")
            }
            None => format!("the store is unavailable: {cause}"),
        };
        *self.trouble.lock() = Some(trouble.clone());
        self.launcher.context.health.set(Condition::ReadOnly, Some(trouble));
    }

    /// `None` if the store is stopped instead.
    fn await_fault(&mut self, mut run: WritableRun) -> Option<State> {
        let (started, shared) = (Instant::now(), run.watched.shared.clone());
        let fault = self.await_ends(&shared).or_else(|| run.table_watch.take_fault());
        self.old_threads.append(&mut run.threads);
        self.source.set(None);
        self.old_watermark = Arc::downgrade(&run.watched.watermark);
        let control = &self.launcher.control;
        if control.is_stopping() || control.tenure() == Tenure::Releasing && fault.is_none() {
            run.watched.watermark.note_journals(&shared);
            if let Err(fault) = run.watched.raise_watermark() {
                tracing::warn!("cannot close the store in good order: {fault}; its next start recovers it");
            }
            return (!control.is_stopping()).then_some(State::Releasing);
        }
        control.change_tenure(&[Tenure::Own, Tenure::Releasing], Tenure::Failed);
        let fault = fault.unwrap_or_else(|| io::Error::other("its run was ended").into());
        tracing::error!("the store failed: {fault}");
        if started.elapsed() >= LASTING_RUN {
            (self.reopen_after, self.has_cleared_leftovers) = (Duration::ZERO, false);
        }
        let database = run.watched.database.clone();
        drop(run);
        Some(self.fall_back(database, fault))
    }

    /// Unlocks the directory once nothing has its files open, and reopens it if the next process fails. `None` if the
    /// store is stopped instead.
    fn await_reclaim(&mut self) -> Option<State> {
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
        control.change_tenure(&[Tenure::Releasing], Tenure::Released);
        wait_until(&mut || control.is_reclaimed.load(Ordering::Relaxed))?;
        wait_until(&mut || self.launcher.directory.lock().unwrap_or(false))?;
        Some(self.open())
    }

    /// Waits until every partition has ended, and gives the first fault that any met.
    fn await_ends(&mut self, shared: &Shared) -> Option<Fault> {
        let (mut running, mut first_fault) = (self.launcher.layout.threads(), None);
        while running > 0 {
            if let Ok(fault) = self.ends.recv_timeout(LOOK_EVERY) {
                (running, first_fault) = (running - 1, first_fault.or(fault));
                if first_fault.is_some() || self.launcher.control.tenure() != Tenure::Releasing {
                    self.trouble.lock().get_or_insert_with(|| "the store is unavailable".into());
                }
            }
            self.look_into_reads(shared);
        }
        shared.refuse_forwarded(&mut *(self.launcher.context.sink)());
        first_fault
    }

    fn look_into_reads(&mut self, shared: &Shared) {
        if let Some(fault) = shared.read_faults.pop() {
            self.inquiry.note(fault);
        }
        self.inquiry.poll();
    }

    /// Waits until the store is worth reopening, and reopens it. `None` if it is stopped instead.
    fn await_cure(&mut self, mut outage: Outage) -> Option<State> {
        self.reopen_after = (2 * self.reopen_after).clamp(REOPEN_AFTER_MIN, REOPEN_AFTER_MAX);
        if outage.run.is_none() {
            let culprit = blame(&self.launcher.directory.store(), &outage.fault);
            let fault = culprit.as_ref().unwrap_or(&outage.fault);
            self.report(&outage, &format!("{fault}; {}", fault.advice()));
        }
        let is_writable = self.await_writable(&outage);
        if let Some(mut run) = outage.run.take() {
            // Its partitions have nothing that could be saved, so they are not asked to drain.
            run.shared.fail();
            self.await_ends(&run.shared);
            self.old_threads.append(&mut run.threads);
        }
        if self.launcher.control.is_stopping() {
            return None;
        }
        Some(match (is_writable && self.await_old_threads(), outage.database) {
            (false, Some(database)) => self.fall_back(database, outage.fault),
            (false, None) => State::Failed(Outage { fault: outage.fault, database: None, run: None }),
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

    /// False if the store is stopped first, or if a read-only run is to be started anew.
    fn await_writable(&mut self, outage: &Outage) -> bool {
        let (mut probe, mut probe_at) = (None::<JoinHandle<io::Result<()>>>, Instant::now());
        let (reopen_at, mut is_writable) = (Instant::now() + self.reopen_after, outage.database.is_none());
        // With no database, a reopening interrupts nothing, and may give a read-only run.
        let needs_probe = outage.database.is_some() && !matches!(outage.fault, Fault::Uncompacted);
        // fjall does not say why it has failed. If the disk is not why, a damaged table may be.
        let mut suspects_damage = outage.fault.is_poison() || outage.fault.is_unreadable();
        while !self.launcher.control.is_stopping() {
            match &outage.run {
                Some(run) => self.look_into_reads(&run.shared),
                None => self.inquiry.poll(),
            }
            if let Some(outcome) = probe.take_if(|probe| probe.is_finished()).map(JoinHandle::join) {
                (is_writable, probe_at) = (matches!(outcome, Ok(Ok(()))), Instant::now() + PROBE_EVERY);
                if let Ok(Err(error)) = outcome {
                    self.report(outage, &error.to_string());
                    // A compaction that has run out of space leaves its output, until the store is next opened.
                    let is_overdue = Instant::now() >= reopen_at + LEFTOVERS_AFTER;
                    if outage.fault.is_poison() && is_overdue && !self.has_cleared_leftovers {
                        (is_writable, self.has_cleared_leftovers) = (true, true);
                    }
                } else if suspects_damage && !self.inquiry.has_found_damage() {
                    self.inquiry.note_urgent(io::Error::other(outage.fault.to_string()).into());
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
                } else if is_writable && (self.inquiry.has_found_damage() || !self.inquiry.is_scanning()) {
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

    /// On a thread of its own, since the disk may hang.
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

    /// Whether a run that has ended still has a thread, its maintenance or a backup.
    fn has_old_users(&mut self) -> bool {
        self.old_threads.retain(|thread| !thread.is_finished());
        !self.old_threads.is_empty() || self.old_watermark.strong_count() > 0
    }

    /// Says whether all have ended.
    fn await_old_threads(&mut self) -> bool {
        let deadline = Instant::now() + THREADS_END_WITHIN;
        loop {
            self.old_threads.retain(|thread| !thread.is_finished());
            if self.old_threads.is_empty() || Instant::now() >= deadline {
                return self.old_threads.is_empty();
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
