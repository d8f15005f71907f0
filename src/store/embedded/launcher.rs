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
use super::error::StorageError;
use super::inspection::check_manifests;
use super::journal::SegmentFolder;
use super::maintenance::Maintenance;
use super::page_cache::drop_store_pages;
use super::partition::{Budget, Executor, Partition, PartitionSetup, Shared, Task};
use super::recovery::{Opening, Recovered, Recovery};
use super::run_handles::RunHandles;
use super::slow_unlink::SlowUnlink;
use super::space::Space;
use super::table_watchdog::TableWatchdog;
use super::torn_batch::cut_torn_batch;
use super::watermark::Watermark;
use super::worker::Control;
use crate::metrics::Counters;
use crate::model::{Layout, Uptime};
use crate::store::health::Condition;
use crate::store::{Notice, StoreContext};

pub struct Launcher {
    pub directory: Directory,
    pub context: StoreContext,
    pub layout: Layout,
    /// One set of counters for each thread.
    pub counters: Vec<Arc<Counters>>,
    pub control: Arc<Control>,
    /// Whether a command opened the store. A command waits for unfinished broadcasts, which a read-only run would never
    /// finish.
    pub is_for_command: bool,
    /// Whether this process has already committed a recovery, and so has recorded its clock and its secret.
    pub has_written: bool,
}

/// Who flushes and compacts the tables.
#[derive(Clone, Copy, PartialEq)]
pub enum Compaction {
    ByFjall,
    /// A [`Compactor`] does, because a table is damaged.
    AroundDamage,
}

/// A run's threads end soon after the run, unless the disk hangs. They keep the database open until then.
type Threads = Vec<JoinHandle<()>>;

pub struct WritableRun {
    pub handles: RunHandles,
    pub table_watchdog: TableWatchdog,
    pub threads: Threads,
    _maintenance: Option<Maintenance>,
    _slow_unlink: SlowUnlink,
}

pub struct ReadOnlyRun {
    pub shared: Arc<Shared>,
    pub threads: Threads,
    /// The size of the records that exist only in the journals.
    pub recovered_bytes: usize,
}

/// An executor that drops every task that would write.
struct ReadOnlyExecutor(Box<dyn Executor>);

impl Executor for ReadOnlyExecutor {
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
    /// Checks the files and opens fjall. This needs no free space, unless the store is new.
    pub fn open_database(&self, compaction: Compaction) -> Result<(Database, Watermark), StorageError> {
        let path = self.directory.store();
        let watermark = self.directory.watermark();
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
        let watermark = Watermark::open(&watermark, &database)?;
        Ok((database, watermark))
    }

    /// `compaction` must be the mode that the database was opened with. On failure, any threads that were started are
    /// added to `old_threads`.
    pub fn start_writable(
        &mut self,
        database: Database,
        watermark: Watermark,
        compaction: Compaction,
        old_threads: &mut Threads,
    ) -> Result<WritableRun, StorageError> {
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

        let shared = self.new_shared(&mut recovered, space);
        let watermark = Arc::new(watermark);
        let handles = RunHandles {
            database: database.clone(),
            compactor,
            watermark: watermark.clone(),
            shared: shared.clone(),
            path: self.directory.store(),
            counters: self.context.counters.clone(),
        };
        handles.raise_watermark()?;
        let maintenance = match compaction {
            Compaction::ByFjall => Some(Maintenance::start(
                database,
                watermark,
                shared.clone(),
                self.directory.store(),
                &self.context,
            )?),
            Compaction::AroundDamage => None,
        };
        let slow_unlink = SlowUnlink::start(self.directory.store())?;
        let (table_watchdog, watchdog_thread) = TableWatchdog::start(handles.clone())?;
        let mut threads = vec![watchdog_thread];
        self.start_partitions(&disk, &shared, recovered, &mut threads)
            .inspect_err(|_| old_threads.append(&mut threads))?;
        Ok(WritableRun {
            handles,
            table_watchdog,
            threads,
            _maintenance: maintenance,
            _slow_unlink: slow_unlink,
        })
    }

    /// Starts a run that writes nothing, and leaves the journals for the next run.
    pub fn start_read_only(
        &self,
        database: &Database,
        old_threads: &mut Threads,
    ) -> Result<ReadOnlyRun, StorageError> {
        let space = Arc::new(Space::new(&self.context.settings.limits));
        let disk = self.disk(Arc::new(database.clone()));
        let (mut recovered, overlay) = self.recover(&disk, &space, |recovery| recovery.run_in_memory())?;
        if self.is_for_command && !recovered.fan_outs.is_empty() {
            return Err(StorageError::UnfinishedBroadcast);
        }
        let shared = self.new_shared(&mut recovered, space);
        let recovered_bytes = overlay.bytes();
        shared.is_read_only.store(true, Ordering::Relaxed);
        let disk = self.disk(Arc::new(overlay));
        let mut threads = Vec::new();
        self.start_partitions(&disk, &shared, recovered, &mut threads)
            .inspect_err(|_| old_threads.append(&mut threads))?;
        Ok(ReadOnlyRun { shared, threads, recovered_bytes })
    }

    fn disk(&self, tables: Arc<dyn Tables>) -> Disk {
        Disk { tables, segments: Arc::new(SegmentFolder(self.directory.journals())) }
    }

    fn recover<T>(
        &self,
        disk: &Disk,
        space: &Space,
        run: impl FnOnce(&Recovery) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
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

    fn new_shared(&self, recovered: &mut Recovered, space: Arc<Space>) -> Arc<Shared> {
        let monitors = recovered.monitors.clone();
        let health = self.context.health.clone();
        let shared = Shared::new(recovered.run, &self.control.jobs, space, monitors, health);
        if let Some(error) = recovered.read_error.take() {
            shared.note_read_error(error);
        }
        Arc::new(shared)
    }

    fn start_partitions(
        &self,
        disk: &Disk,
        shared: &Arc<Shared>,
        recovered: Recovered,
        threads: &mut Threads,
    ) -> Result<(), StorageError> {
        let context = &self.context;
        let mut partitions = Vec::new();
        for (thread, counters) in self.counters.iter().cloned().enumerate() {
            let spawner = Spawner { thread, shared, trim_memory: context.trim_memory, handles: threads };
            let budget = Budget::new(&context.settings, self.layout.threads());
            let mut executor: Box<dyn Executor> = Box::new(spawner.start(disk, budget, counters.clone())?);
            if shared.is_read_only.load(Ordering::Relaxed) {
                executor = Box::new(ReadOnlyExecutor(executor));
            }
            let shared = shared.clone();
            let settings = context.settings.clone();
            let clock = context.clock.clone();
            partitions.push(Partition::new(PartitionSetup {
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
        // A stall of the previous run is cleared here, since that run's partitions are gone and cannot clear it.
        context.health.set(Condition::Stalled, None);
        let mut sink = (context.sink)();
        sink.send(Notice::RecordedKinds(recovered.monitors.kinds()));
        sink.send(Notice::Versions(recovered.versions.into()));
        sink.flush();
        for (thread, partition) in partitions.into_iter().enumerate() {
            self.control.assign(thread, partition);
        }
        // Recovery may have appended items to streams without notifying their readers.
        for extent in recovered.extents.iter().filter(|extent| extent.items > 0) {
            sink.send(Notice::Appended(extent.stream));
        }
        sink.flush();
        Ok(())
    }
}
