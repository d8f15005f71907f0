//! The planner's loop, and its way back from a disk error.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::sync::Parker;

use super::committer::{Batch, Committer, commit};
use super::janitor::{Janitor, TRIM_AFTER};
use super::ledger::Ledger;
use super::shredder::Shredder;
use super::tables::{Disk, Tables};
use super::{Directory, Fault, Shared, Surroundings};
use crate::model::{Clock, Tick};
use crate::store::{Job, Notice, Refusal, Request, Wake};

const JOBS_PER_PASS: usize = 256;

/// Past either of these, jobs stay in their queue until the committer is free.
const BATCH_BYTES_MAX: usize = 4 << 20;
const BATCH_ASKERS_MAX: usize = 16_384;

/// Fan-out and sweeping add to a batch only up to here, so that they barely delay a sender's answer.
const BACKGROUND_BYTES_MAX: usize = 128 << 10;

/// A record is kept in memory for between this long and twice as long after it was written.
const RECENT_FOR: Duration = Duration::from_millis(800);

const REOPEN_AFTER: Duration = Duration::from_secs(2);

struct Planner {
    directory: Directory,
    around: Surroundings,
    shared: Arc<Shared>,
    parker: Parker,
    clock: Clock,
}

/// The store between an opening and a closing.
struct Open {
    disk: Disk,
    ledger: Ledger,
    committer: Committer,
    janitor: Janitor,
    shredder: Shredder,
}

pub fn start(
    directory: Directory,
    around: Surroundings,
    shared: Arc<Shared>,
    parker: Parker,
) -> Result<JoinHandle<()>, Fault> {
    let planner = Planner { directory, around, shared, parker, clock: Clock::start() };
    let (opened, outcome) = crossbeam::channel::bounded(1);
    // Recovery runs on the planner's thread, which can later give back the memory that it took.
    let thread =
        std::thread::Builder::new().name("store-plan".into()).spawn(move || match planner.open() {
            Ok(open) => {
                _ = opened.send(Ok(()));
                planner.run(open);
            }
            Err(fault) => _ = opened.send(Err(fault)),
        })?;
    outcome.recv().unwrap_or(Err(Fault::Damaged)).map(|()| thread)
}

impl Planner {
    fn open(&self) -> Result<Open, Fault> {
        let disk = Disk::open(&self.directory.store(), self.around.settings.embedded.cache.bytes())?;
        self.directory.sync()?;
        let janitor = Janitor::start(disk.clone(), self.directory.store(), &self.around)?;
        let mut ledger =
            Ledger::open(Tables::new(disk.clone()), janitor.space(), &self.around, self.clock.now())?;
        commit(&disk, &ledger.tables.seal(), true)?;
        let committer = Committer::start(disk.clone(), &self.around, self.shared.planner.clone())?;
        Ok(Open { disk, ledger, committer, janitor, shredder: Shredder::start(self.directory.store())? })
    }

    /// After an error fjall cannot be trusted, so nothing is accepted until it has been opened anew.
    fn run(self, mut open: Open) {
        loop {
            let outcome = self.serve(&mut open);
            let Open { disk, mut ledger, committer, janitor, shredder } = open;
            committer.stop();
            self.shared.available.store(false, Ordering::Relaxed);
            let Err(fault) = outcome.and_then(|()| commit(&disk, &ledger.tables.seal(), true)) else {
                return;
            };
            tracing::error!("the store failed: {fault}; refusing requests until it can be reopened");
            for (ticket, _) in ledger.awaiting_sync.drain(..) {
                ledger.outlet.send(Notice::Reply(ticket, Err(Refusal::Unavailable)));
            }
            ledger.outlet.flush();
            drop((disk, ledger, janitor, shredder));
            let Some(reopened) = self.reopen() else { return };
            open = reopened;
            self.shared.available.store(true, Ordering::Relaxed);
            tracing::info!("the store is open again");
        }
    }

    /// Returns once it has been told to stop and has nothing left to do.
    fn serve(&self, Open { ledger, committer, .. }: &mut Open) -> Result<(), Fault> {
        let (jobs, mut age_at) = (&self.shared.jobs, ledger.now.tick);
        loop {
            let stopping = self.shared.stopping.load(Ordering::SeqCst);
            ledger.now = self.clock.now();
            if ledger.now.tick >= age_at {
                ledger.tables.recent.age();
                age_at = ledger.now.tick + RECENT_FOR;
            }
            if committer.poll().transpose()?.is_some() {
                ledger.tables.committed();
            }
            for _ in 0..JOBS_PER_PASS {
                let Some(job) = has_room(ledger).then(|| jobs.pop()).flatten() else { break };
                let refusal = refusal_of(&job);
                if let Err(fault) = ledger.serve(job.request, job.ticket) {
                    refusal.into_iter().for_each(|notice| ledger.outlet.send(notice));
                    return Err(fault);
                }
            }
            ledger.outlet.flush();
            if !committer.is_busy() && (ledger.tables.pending_bytes() > 0 || !ledger.awaiting_sync.is_empty())
            {
                ledger.space.written(ledger.tables.pending_bytes());
                let awaiting_sync = std::mem::take(&mut ledger.awaiting_sync);
                committer.submit(Batch { writes: ledger.tables.seal(), awaiting_sync });
            }

            let may_work = !stopping && ledger.tables.pending_bytes() < BACKGROUND_BYTES_MAX;
            let sweep_due = ledger.sweeper.next_due().into_iter().fold(ledger.sweep_streams_at, Tick::min);
            if may_work && (!ledger.fan_outs.is_empty() || sweep_due <= ledger.now.tick) {
                ledger.fan_out_step()?;
                ledger.sweep_step()?;
                ledger.sweep_streams()?;
            } else if !has_room(ledger) || jobs.may_sleep() {
                if stopping && !committer.is_busy() {
                    return Ok(());
                }
                self.rest(if may_work { self.clock.until(sweep_due) } else { TRIM_AFTER });
            }
        }
    }

    fn rest(&self, longest: Duration) {
        let since = Instant::now();
        self.parker.park_timeout(longest.min(TRIM_AFTER));
        self.shared.jobs.awake();
        if since.elapsed() >= TRIM_AFTER {
            (self.around.trim_memory)();
        }
    }

    /// Refuses every job until the store opens, or until it is told to stop.
    fn reopen(&self) -> Option<Open> {
        let mut outlet = (self.around.outlet)();
        let mut retry_at = Instant::now() + REOPEN_AFTER;
        while !self.shared.stopping.load(Ordering::SeqCst) {
            let jobs = std::iter::from_fn(|| self.shared.jobs.pop()).take(JOBS_PER_PASS);
            jobs.filter_map(|job| refusal_of(&job)).for_each(|notice| outlet.send(notice));
            outlet.flush();
            if Instant::now() >= retry_at {
                match self.open() {
                    Ok(open) => return Some(open),
                    Err(fault) => tracing::error!("cannot reopen the store: {fault}"),
                }
                retry_at = Instant::now() + REOPEN_AFTER;
            } else if self.shared.jobs.may_sleep() {
                self.parker.park_deadline(retry_at);
            }
        }
        None
    }
}

fn has_room(ledger: &Ledger) -> bool {
    ledger.tables.pending_bytes() < BATCH_BYTES_MAX && ledger.awaiting_sync.len() < BATCH_ASKERS_MAX
}

/// What to tell whoever waits on a job that cannot be done.
fn refusal_of(job: &Job) -> Option<Notice> {
    match job.request {
        // The sweep after reopening finds again every wake-up that is still owed.
        Request::ClaimWake { device, .. } => Some(Notice::Wake(device, Wake::Settled)),
        _ => job.ticket.map(|ticket| Notice::Reply(ticket, Err(Refusal::Unavailable))),
    }
}
