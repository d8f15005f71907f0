//! Opens the store and hands its partitions to their threads, and does so again after a disk error.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;

use super::database::Database;
use super::directory::Directory;
use super::disk::Disk;
use super::disk_threads::Spawner;
use super::fault::Fault;
use super::inspection::{blame, check_manifests};
use super::journal::Folder;
use super::maintenance::Maintenance;
use super::migration::migrate;
use super::partition::{Budget, Partition, Setup, Shared};
use super::recovery::{Opening, Recovery};
use super::slow_unlink::SlowUnlink;
use super::space::Space;
use super::watermark::Watermark;
use super::worker::Control;
use crate::counters::Counters;
use crate::model::Layout;
use crate::model::Uptime;
use crate::store::{Notice, StoreContext};

const REOPEN_AFTER: Duration = Duration::from_secs(2);
const STOP_CHECK_EVERY: Duration = Duration::from_millis(20);

pub struct Supervisor {
    pub directory: Directory,
    pub context: StoreContext,
    pub layout: Layout,
    /// For each thread.
    pub counters: Vec<Arc<Counters>>,
    pub control: Arc<Control>,
    pub ends: Receiver<Option<Fault>>,
    pub is_available: Arc<AtomicBool>,
}

/// The store between an opening and a closing.
struct Open {
    database: Database,
    watermark: Arc<Watermark>,
    shared: Arc<Shared>,
    disk_threads: Vec<JoinHandle<()>>,
    _maintenance: Maintenance,
    _slow_unlink: SlowUnlink,
}

impl Supervisor {
    /// Returns once the store can serve.
    pub fn start(mut self) -> Result<JoinHandle<()>, Fault> {
        let (opened, outcome) = crossbeam::channel::bounded(1);
        // Recovery runs on this thread, which can then give back the memory that it took.
        let thread = std::thread::Builder::new().name("store".into()).spawn(move || {
            let migrated = migrate(&mut self.directory, &self.context.settings);
            match migrated.and_then(|()| self.open(Opening::First(Uptime::of_host()))) {
                Ok(open) => {
                    _ = opened.send(Ok(()));
                    self.run(open);
                }
                Err(fault) => _ = opened.send(Err(blame(&self.directory.store(), &fault).unwrap_or(fault))),
            }
        })?;
        outcome.recv().unwrap_or(Err(Fault::Damaged)).map(|()| thread)
    }

    fn open(&self, opening: Opening) -> Result<Open, Fault> {
        let Self { directory, context, layout, control, .. } = self;
        let (path, cache_bytes) = (directory.store(), context.settings.embedded.cache.bytes());
        if !path.exists() {
            Watermark::expect_none(&directory.watermark())?;
            Database::create(&path, cache_bytes)?;
        }
        std::fs::create_dir_all(directory.journals())?;
        directory.sync()?;
        check_manifests(&path)?;
        let database = Database::open(&path, cache_bytes)?;
        let (watermark, expected) = Watermark::open(&directory.watermark(), &database)?;

        let disk =
            Disk { tables: Arc::new(database.clone()), segments: Arc::new(Folder(directory.journals())) };
        let (space, read_clock) = (Arc::new(Space::new(&context.settings.limits)), &|| context.clock.now());
        let recovery = Recovery {
            disk: &disk,
            context,
            space: &space,
            layout: *layout,
            opening,
            expected,
            read_clock,
            is_parallel: true,
        };
        let recovered = recovery.run()?;
        let shared = Arc::new(Shared::new(
            recovered.run,
            &control.jobs,
            space,
            recovered.monitors.clone(),
            context.health.clone(),
        ));
        let watermark = Arc::new(watermark);
        watermark.raise(&database, &shared)?;
        let maintenance =
            Maintenance::start(database.clone(), watermark.clone(), shared.clone(), path.clone(), context)?;
        let slow_unlink = SlowUnlink::start(path)?;

        let (mut disk_threads, mut partitions) = (Vec::new(), Vec::new());
        for (thread, counters) in self.counters.iter().cloned().enumerate() {
            let spawner = Spawner {
                thread,
                shared: &shared,
                trim_memory: context.trim_memory,
                handles: &mut disk_threads,
            };
            let executor = Box::new(spawner.start(
                &disk,
                Budget::new(&context.settings, layout.threads()),
                counters.clone(),
            )?);
            let (shared, settings, clock) = (shared.clone(), context.settings.clone(), context.clock.clone());
            partitions.push(Partition::new(Setup {
                thread,
                shared,
                recovered: &recovered,
                settings,
                counters,
                clock,
                executor,
            }));
        }
        let mut sink = (context.sink)();
        sink.send(Notice::Watched(recovered.monitors.kinds()));
        sink.send(Notice::Versions(recovered.versions.into()));
        sink.flush();
        partitions
            .into_iter()
            .enumerate()
            .for_each(|(thread, partition)| control.hand_over(thread, partition));
        self.is_available.store(true, Ordering::Relaxed);
        // Recovery may have added items that their readers have not heard of.
        for extent in recovered.extents.iter().filter(|extent| extent.items > 0) {
            sink.send(Notice::Appended(extent.stream));
        }
        Ok(Open {
            database,
            watermark,
            shared,
            disk_threads,
            _maintenance: maintenance,
            _slow_unlink: slow_unlink,
        })
    }

    /// After an error neither a journal nor fjall can be trusted, so nothing is accepted until all is opened anew.
    fn run(self, mut open: Open) {
        let mut inquiry = None;
        loop {
            (self.context.trim_memory)();
            let Err(fault) = self.await_end(open) else { return };
            if inquiry.as_ref().is_none_or(JoinHandle::is_finished) {
                inquiry = self.inquire(fault);
            }
            let Some(reopened) = self.reopen() else { return };
            open = reopened;
            tracing::info!("the store is open again");
        }
    }

    fn await_end(&self, open: Open) -> Result<(), Fault> {
        let report = |fault: &Fault| {
            tracing::error!("the store failed: {fault}; refusing requests until it can be reopened")
        };
        let mut first_fault = None;
        for fault in self.ends.iter().take(self.layout.threads()) {
            self.is_available.store(false, Ordering::Relaxed);
            first_fault = first_fault.or_else(|| fault.inspect(report));
        }
        open.shared.refuse_forwarded(&mut *(self.context.sink)());
        open.disk_threads.into_iter().for_each(|thread| _ = thread.join());
        first_fault
            .map_or_else(|| open.watermark.raise(&open.database, &open.shared).inspect_err(report), Err)
    }

    /// Logs which file is at fault, if one is. Nothing waits for that.
    fn inquire(&self, fault: Fault) -> Option<JoinHandle<()>> {
        let path = self.directory.store();
        let log = move || {
            _ = blame(&path, &fault).inspect(|culprit| tracing::error!("{culprit}; restore a backup"))
        };
        std::thread::Builder::new().name("store-inquiry".into()).spawn(log).ok()
    }

    /// Tries until the store opens, or until it is told to stop.
    fn reopen(&self) -> Option<Open> {
        let mut retry_at = Instant::now() + REOPEN_AFTER;
        while !self.control.is_stopping() {
            if Instant::now() >= retry_at {
                match self.open(Opening::AfterFault) {
                    Ok(open) => return Some(open),
                    Err(fault) => tracing::error!("cannot reopen the store: {fault}"),
                }
                retry_at = Instant::now() + REOPEN_AFTER;
            }
            std::thread::sleep(STOP_CHECK_EVERY);
        }
        None
    }
}
