//! Opens the store's files and starts a run on them: it recovers, starts the run's threads, and hands each partition
//! to its worker.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use super::compactor::Compactor;
use super::database::Database;
use super::directory::Directory;
use super::disk::{Disk, Tables};
use super::disk_threads::Spawner;
use super::fault::Fault;
use super::inspection::check_manifests;
use super::journal::Folder;
use super::maintenance::Maintenance;
use super::page_cache::drop_store_pages;
use super::partition::{Budget, Executor, Partition, Setup, Shared, Task};
use super::recovery::{Opening, Recovered, Recovery};
use super::slow_unlink::SlowUnlink;
use super::space::Space;
use super::table_watch::{TableWatch, Watched};
use super::torn_batch::cut_torn_batch;
use super::watermark::Watermark;
use super::worker::Control;
use crate::counters::Counters;
use crate::model::{Layout, Uptime};
use crate::store::health::Condition;
use crate::store::{Notice, StoreContext};

pub struct Launcher {
    pub directory: Directory,
    pub context: StoreContext,
    pub layout: Layout,
    /// For each thread.
    pub counters: Vec<Arc<Counters>>,
    pub control: Arc<Control>,
    /// A command waits for unfinished broadcasts, which a read-only run would never finish.
    pub is_for_command: bool,
    /// Whether the tables have been told of this process, with its clock and its secret.
    pub has_written: bool,
}

/// Who flushes and compacts the tables.
#[derive(Clone, Copy, PartialEq)]
pub enum Compaction {
    ByFjall,
    /// By a [`Compactor`].
    AroundDamage,
}

/// A run's threads end soon after it does, unless the disk hangs. Until then they keep the database open.
type Threads = Vec<JoinHandle<()>>;

pub struct WritableRun {
    pub watched: Watched,
    pub table_watch: TableWatch,
    pub threads: Threads,
    _maintenance: Option<Maintenance>,
    _slow_unlink: SlowUnlink,
}

pub struct ReadOnlyRun {
    pub shared: Arc<Shared>,
    pub threads: Threads,
    /// The size of what is only in the journals.
    pub recovered_bytes: usize,
}

/// Drops the tasks that would write.
struct ReadsOnly(Box<dyn Executor>);

impl Executor for ReadsOnly {
    fn submit(&mut self, task: Task) {
        if !matches!(task, Task::Append(_) | Task::Checkpoint(_)) {
            self.0.submit(task);
        }
    }

    fn reads_done(&self) -> u64 {
        self.0.reads_done()
    }

    fn fetches_per_task(&self) -> usize {
        self.0.fetches_per_task()
    }
}

impl Launcher {
    /// It needs no free space, unless the store is new.
    pub fn open_database(&self, compaction: Compaction) -> Result<(Database, Watermark), Fault> {
        let (path, watermark) = (self.directory.store(), self.directory.watermark());
        let cache_bytes = self.context.settings.embedded.cache.bytes();
        if !path.exists() {
            Watermark::expect_none(&watermark)?;
            Database::create(&path, cache_bytes)?;
        }
        drop_store_pages(&path)?;
        check_manifests(&path)?;
        cut_torn_batch(&path, &watermark)?;
        let database = match compaction {
            Compaction::ByFjall => Database::open(&path, cache_bytes)?,
            Compaction::AroundDamage => Compactor::open_database(&path, cache_bytes)?,
        };
        let (watermark, _) = Watermark::open(&watermark, &database)?;
        Ok((database, watermark))
    }

    /// `compaction` is what the database was opened with. A failure leaves its threads among the `old_threads`.
    pub fn start_writable(
        &mut self,
        database: Database,
        watermark: Watermark,
        compaction: Compaction,
        old_threads: &mut Threads,
    ) -> Result<WritableRun, Fault> {
        std::fs::create_dir_all(self.directory.journals())?;
        self.directory.sync()?;
        let compactor =
            (compaction == Compaction::AroundDamage).then(|| Arc::new(Compactor::new(database.clone())));
        let disk = match &compactor {
            Some(compactor) => self.disk(compactor.clone()),
            None => self.disk(Arc::new(database.clone())),
        };
        let space = Arc::new(Space::new(&self.context.settings.limits));
        let mut recovered = self.recover(&disk, &space, |recovery| recovery.run())?;
        self.has_written = true;

        let (shared, watermark) = (self.share(&mut recovered, space), Arc::new(watermark));
        let watched = Watched {
            database: database.clone(),
            compactor,
            watermark: watermark.clone(),
            shared: shared.clone(),
            path: self.directory.store(),
            counters: self.context.counters.clone(),
        };
        watched.raise_watermark()?;
        let maintain =
            || Maintenance::start(database, watermark, shared.clone(), self.directory.store(), &self.context);
        let maintenance = (compaction == Compaction::ByFjall).then(maintain).transpose()?;
        let slow_unlink = SlowUnlink::start(self.directory.store())?;
        let (table_watch, watch_thread) = TableWatch::start(watched.clone())?;
        let mut threads = vec![watch_thread];
        self.start_partitions(&disk, &shared, recovered, &mut threads)
            .inspect_err(|_| old_threads.append(&mut threads))?;
        Ok(WritableRun {
            watched,
            table_watch,
            threads,
            _maintenance: maintenance,
            _slow_unlink: slow_unlink,
        })
    }

    /// It writes nothing, and leaves the journals for the next run.
    pub fn start_read_only(
        &self,
        database: &Database,
        old_threads: &mut Threads,
    ) -> Result<ReadOnlyRun, Fault> {
        let space = Arc::new(Space::new(&self.context.settings.limits));
        let disk = self.disk(Arc::new(database.clone()));
        let (mut recovered, overlay) = self.recover(&disk, &space, |recovery| recovery.run_in_memory())?;
        if self.is_for_command && !recovered.fan_outs.is_empty() {
            return Err(Fault::UnfinishedBroadcast);
        }
        let (shared, recovered_bytes) = (self.share(&mut recovered, space), overlay.bytes());
        shared.is_read_only.store(true, Ordering::Relaxed);
        let (disk, mut threads) = (self.disk(Arc::new(overlay)), Vec::new());
        self.start_partitions(&disk, &shared, recovered, &mut threads)
            .inspect_err(|_| old_threads.append(&mut threads))?;
        Ok(ReadOnlyRun { shared, threads, recovered_bytes })
    }

    fn disk(&self, tables: Arc<dyn Tables>) -> Disk {
        Disk { tables, segments: Arc::new(Folder(self.directory.journals())) }
    }

    fn recover<T>(
        &self,
        disk: &Disk,
        space: &Space,
        run: impl FnOnce(&Recovery) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        run(&Recovery {
            disk,
            context: &self.context,
            space,
            layout: self.layout,
            opening: if self.has_written { Opening::Again } else { Opening::First(Uptime::of_host()) },
            expected: Watermark::expected(&self.directory.watermark())?,
            read_clock: &|| self.context.clock.now(),
            is_parallel: true,
        })
    }

    fn share(&self, recovered: &mut Recovered, space: Arc<Space>) -> Arc<Shared> {
        let (monitors, health) = (recovered.monitors.clone(), self.context.health.clone());
        let shared = Shared::new(recovered.run, &self.control.jobs, space, monitors, health);
        if let Some(fault) = recovered.read_fault.take() {
            _ = shared.read_faults.push(fault);
        }
        Arc::new(shared)
    }

    fn start_partitions(
        &self,
        disk: &Disk,
        shared: &Arc<Shared>,
        recovered: Recovered,
        threads: &mut Threads,
    ) -> Result<(), Fault> {
        let (context, mut partitions) = (&self.context, Vec::new());
        for (thread, counters) in self.counters.iter().cloned().enumerate() {
            let spawner = Spawner { thread, shared, trim_memory: context.trim_memory, handles: threads };
            let budget = Budget::new(&context.settings, self.layout.threads());
            let mut executor: Box<dyn Executor> = Box::new(spawner.start(disk, budget, counters.clone())?);
            if shared.is_read_only.load(Ordering::Relaxed) {
                executor = Box::new(ReadsOnly(executor));
            }
            let (shared, settings, clock) = (shared.clone(), context.settings.clone(), context.clock.clone());
            partitions.push(Partition::new(Setup {
                thread,
                shared,
                recovered: &recovered,
                settings,
                fleets: context.fleets.clone(),
                counters,
                clock,
                executor,
            }));
        }
        // It was the last run's, whose partitions can no longer say that it is over.
        context.health.set(Condition::Stalled, None);
        let mut sink = (context.sink)();
        sink.send(Notice::Watched(recovered.monitors.kinds()));
        sink.send(Notice::Versions(recovered.versions.into()));
        sink.flush();
        for (thread, partition) in partitions.into_iter().enumerate() {
            self.control.assign(thread, partition);
        }
        // Recovery may have added items that their readers have not heard of.
        for extent in recovered.extents.iter().filter(|extent| extent.items > 0) {
            sink.send(Notice::Appended(extent.stream));
        }
        sink.flush();
        Ok(())
    }
}
