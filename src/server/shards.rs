//! Chooses how the shards wait on their sockets, and starts their threads.

use std::io;
use std::sync::{Arc, Barrier};

use crossbeam::channel::{Sender, bounded};

use super::error::ServerError;
use crate::config::{IoBackend, Settings};
use crate::io::uring::Descriptors;
use crate::io::{Driver, Waker, epoll, host, uring};
use crate::metrics::Metrics;
use crate::model::{Clock, Layout};
use crate::shard::{self, Capacity, Node, Shard, StoreWorker};

pub enum Drivers {
    Uring(Vec<uring::Uring>),
    Epoll(Vec<epoll::Epoll>),
}

impl Drivers {
    pub fn start_shards(self, threads: Threads, node: &Arc<Node>, metrics: &Metrics) {
        match self {
            Self::Uring(drivers) => threads.start_shards(drivers, node, metrics),
            Self::Epoll(drivers) => threads.start_shards(drivers, node, metrics),
        }
    }
}

/// How the shards hold their sockets.
#[derive(Clone, Copy)]
pub struct Backend {
    /// `None` on epoll.
    pub descriptors: Option<Descriptors>,
    /// The number of descriptor tables: one for each shard with direct descriptors, and otherwise the process's
    /// one.
    pub tables: usize,
    pub table_size: usize,
    pub capacity: Capacity,
}

impl Backend {
    pub fn name(&self) -> &'static str {
        self.descriptors.map_or("epoll", Descriptors::backend_name)
    }

    pub fn is_direct(&self) -> bool {
        self.descriptors == Some(Descriptors::Direct)
    }
}

/// Checks that the kernel allows the shards that the settings ask for, by creating their drivers as a start does.
pub fn check_host(settings: &Settings) -> Result<(), ServerError> {
    let open_files = host::raise_open_files();
    choose_drivers(settings, &wakers(host::layout(settings).shards())?, open_files, true).map(drop)
}

pub fn wakers(shards: usize) -> Result<Vec<Waker>, ServerError> {
    (0..shards).map(|_| Waker::new()).collect::<Result<_, _>>().map_err(ServerError::OutOfResources)
}

/// Creates the shards' drivers. With `io = "auto"` and `may_fall_back`, it uses epoll if io_uring is unavailable.
pub fn choose_drivers(
    settings: &Settings,
    wakers: &[Waker],
    open_files: usize,
    may_fall_back: bool,
) -> Result<(Drivers, Backend), ServerError> {
    let backend = |descriptors, table_size| {
        let tables = if descriptors == Some(Descriptors::Direct) { wakers.len() } else { 1 };
        let capacity = Capacity::new(table_size, tables, settings.limits.connections);
        Backend { descriptors, tables, table_size, capacity }
    };
    if settings.io != IoBackend::Epoll {
        let (descriptors, why_not_direct) = uring::choose_descriptors(settings.io);
        match uring::create_drivers(wakers, host::layout(settings), open_files, descriptors) {
            Ok(drivers) => {
                if let Some(cause) = why_not_direct {
                    tracing::info!("{cause}");
                }
                let backend = backend(Some(descriptors), drivers[0].capacity());
                return Ok((Drivers::Uring(drivers), backend));
            }
            Err(cause) if settings.io == IoBackend::Auto && may_fall_back => {
                tracing::warn!("{cause}; falling back to epoll")
            }
            Err(cause) => return Err(ServerError::IoUring(cause)),
        }
    }
    let drivers = epoll::create_drivers(wakers, open_files).map_err(ServerError::Epoll)?;
    let backend = backend(None, drivers[0].capacity());
    Ok((Drivers::Epoll(drivers), backend))
}

/// A closure that creates one thread's shards and runs them.
type RunShards = Box<dyn FnOnce(Option<StoreWorker>) -> io::Result<()> + Send>;

/// The threads that are to run the shards. Until then each runs its part of the embedded store, if there is one.
pub struct Threads(Vec<(Sender<RunShards>, Option<Waker>)>);

impl Threads {
    pub fn spawn(
        settings: &Settings,
        layout: Layout,
        stores: Vec<StoreWorker>,
        clock: &Clock,
    ) -> Result<Self, ServerError> {
        let is_pinned =
            host::allowed_cores().is_some_and(|cores| settings.pin.applies(layout.threads(), cores));
        let mut stores = stores.into_iter();
        let spawn = |thread| {
            let (mut store, clock, (sender, receiver)) =
                (stores.next(), clock.clone(), bounded::<RunShards>(1));
            let waker = store.as_ref().map(|store| store.waker.clone());
            let run = move || {
                if is_pinned {
                    host::pin_thread(thread);
                }
                let run_shards = match &mut store {
                    Some(store) => {
                        shard::run_store_until(store, &clock, || receiver.try_recv().ok()).map(Some)
                    }
                    None => Ok(receiver.recv().ok()),
                };
                // No other shard could serve this thread's devices, so the server cannot go on without it.
                if let Err(error) =
                    run_shards.and_then(|run_shards| run_shards.map_or(Ok(()), |run| run(store)))
                {
                    tracing::error!("a shard has failed: {error}");
                    crate::log::flush();
                    std::process::exit(1);
                }
            };
            std::thread::Builder::new().name(format!("shards-{thread}")).spawn(run).map(|_| (sender, waker))
        };
        (0..layout.threads())
            .map(spawn)
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(ServerError::OutOfResources)
    }

    /// Returns once every shard can be sent sockets.
    fn start_shards<D: Driver>(self, drivers: Vec<D>, node: &Arc<Node>, metrics: &Metrics) {
        let (started, mut drivers) = (Arc::new(Barrier::new(self.0.len() + 1)), drivers.into_iter());
        for (thread, (sender, waker)) in self.0.into_iter().enumerate() {
            let parts = node.layout.shards_of(thread).zip(drivers.by_ref());
            let parts = Vec::from_iter(parts.map(|(index, driver)| (index, driver, metrics.add_shard())));
            let (node, started) = (node.clone(), started.clone());
            _ = sender.send(Box::new(move |store| {
                let shards = parts
                    .into_iter()
                    .map(|(index, driver, counters)| Shard::new(index, driver, node.clone(), counters));
                let shards = shards.collect::<Result<_, _>>()?;
                started.wait();
                shard::run(shards, store)
            }));
            if let Some(waker) = waker {
                waker.wake();
            }
        }
        started.wait();
    }
}
