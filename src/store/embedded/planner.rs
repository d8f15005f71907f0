//! The planner's loop, and its way back from a disk error.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::sync::Parker;

use super::committer::Committer;
use super::disk::Disk;
use super::inspection::{blame, check_manifests};
use super::ledger::Ledger;
use super::maintenance::{Maintenance, TRIM_AFTER};
use super::metadata::{begin_run, host_uptime};
use super::pass::{Next, refuse};
use super::slow_unlink::SlowUnlink;
use super::tables::{Medium, Tables};
use super::watermark::Watermark;
use super::{Directory, Fault, Shared, StoreContext};

const REOPEN_AFTER: Duration = Duration::from_secs(2);

struct Planner {
    directory: Directory,
    context: StoreContext,
    shared: Arc<Shared>,
    parker: Parker,
}

/// The store between an opening and a closing.
struct Open {
    disk: Disk,
    watermark: Arc<Watermark>,
    ledger: Ledger,
    committer: Committer,
    janitor: Maintenance,
    shredder: SlowUnlink,
}

#[derive(PartialEq)]
enum Opening {
    First,
    /// The clock has been set, and is being read.
    AfterFault,
}

pub fn start(
    directory: Directory,
    context: StoreContext,
    shared: Arc<Shared>,
    parker: Parker,
) -> Result<JoinHandle<()>, Fault> {
    let planner = Planner { directory, context, shared, parker };
    let (opened, outcome) = crossbeam::channel::bounded(1);
    // Recovery runs on the planner's thread, which can later give back the memory that it took.
    let thread = std::thread::Builder::new().name("store-plan".into()).spawn(move || {
        match planner.open(Opening::First) {
            Ok(open) => {
                _ = opened.send(Ok(()));
                planner.run(open);
            }
            Err(fault) => _ = opened.send(Err(blame(&planner.directory.store(), &fault).unwrap_or(fault))),
        }
    })?;
    outcome.recv().unwrap_or(Err(Fault::Damaged)).map(|()| thread)
}

impl Planner {
    fn open(&self, opening: Opening) -> Result<Open, Fault> {
        let (path, cache_bytes) = (self.directory.store(), self.context.settings.embedded.cache.bytes());
        if !path.exists() {
            Watermark::expect_none(&self.directory.watermark())?;
            Disk::create(&path, cache_bytes)?;
        }
        self.directory.sync()?;
        check_manifests(&path)?;
        let disk = Disk::open(&path, cache_bytes)?;
        let watermark = Arc::new(Watermark::open(&self.directory.watermark(), &disk)?);
        let janitor = Maintenance::start(disk.clone(), watermark.clone(), path.clone(), &self.context)?;
        let mut tables = Tables::new(disk.clone());
        if opening == Opening::First {
            begin_run(&mut tables, &self.context, self.context.clock.now(), host_uptime())?;
        }
        let mut ledger = Ledger::open(tables, janitor.space(), &self.context, self.context.clock.now())?;
        disk.commit(&ledger.tables.seal(), true)?;
        let committer = Committer::start(disk.clone(), &self.context, self.shared.planner.clone())?;
        Ok(Open { disk, watermark, ledger, committer, janitor, shredder: SlowUnlink::start(path)? })
    }

    /// After an error fjall cannot be trusted, so nothing is accepted until it has been opened anew.
    fn run(self, mut open: Open) {
        let mut inquiry = None;
        loop {
            let outcome = self.serve(&mut open);
            let Open { disk, watermark, mut ledger, committer, janitor, shredder } = open;
            committer.stop();
            self.shared.available.store(false, Ordering::Relaxed);
            let written = outcome.and_then(|()| disk.commit(&ledger.tables.seal(), false));
            let Err(fault) = written.and_then(|()| watermark.raise(&disk)) else { return };
            ledger.abandon();
            drop((disk, janitor, shredder));
            tracing::error!("the store failed: {fault}; refusing requests until it can be reopened");
            if inquiry.as_ref().is_none_or(JoinHandle::is_finished) {
                inquiry = self.inquire(fault);
            }
            let Some(reopened) = self.reopen() else { return };
            open = reopened;
            self.shared.available.store(true, Ordering::Relaxed);
            tracing::info!("the store is open again");
        }
    }

    /// Logs which file is at fault, if one is. Nothing waits for that.
    fn inquire(&self, fault: Fault) -> Option<JoinHandle<()>> {
        let path = self.directory.store();
        let log = move || {
            _ = blame(&path, &fault).inspect(|culprit| tracing::error!("{culprit}; restore a backup"))
        };
        std::thread::Builder::new().name("store-inquiry".into()).spawn(log).ok()
    }

    /// Returns once it has been told to stop and has nothing left to do.
    fn serve(&self, Open { ledger, committer, .. }: &mut Open) -> Result<(), Fault> {
        loop {
            let is_stopping = self.shared.stopping.load(Ordering::SeqCst);
            if committer.poll().transpose()?.is_some() {
                ledger.tables.committed();
            }
            let submit = (!committer.is_busy()).then_some(|batch| committer.submit(batch));
            match ledger.pass(self.context.clock.now(), &self.shared.jobs, submit, is_stopping)? {
                Next::AtOnce => {}
                Next::Rest(_) if is_stopping && !committer.is_busy() => return Ok(()),
                Next::Rest(due) => self.rest(self.context.clock.until(due)),
            }
        }
    }

    fn rest(&self, longest: Duration) {
        let since = Instant::now();
        self.parker.park_timeout(longest.min(TRIM_AFTER));
        self.shared.jobs.awake();
        if since.elapsed() >= TRIM_AFTER {
            (self.context.trim_memory)();
        }
    }

    /// Refuses every job until the store opens, or until it is told to stop.
    fn reopen(&self) -> Option<Open> {
        let mut sink = (self.context.sink)();
        let mut retry_at = Instant::now() + REOPEN_AFTER;
        while !self.shared.stopping.load(Ordering::SeqCst) {
            refuse(&self.shared.jobs, &mut *sink);
            if Instant::now() >= retry_at {
                match self.open(Opening::AfterFault) {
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
