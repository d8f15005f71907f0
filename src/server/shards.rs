//! Chooses how the shards wait on their sockets, and starts their threads.

use std::sync::{Arc, Barrier};

use super::out_of_resources;
use crate::config::{IoBackend, Settings};
use crate::counters::Totals;
use crate::io::uring::Descriptors;
use crate::io::{Bell, Driver, epoll, host, uring};
use crate::shard::{self, Capacity, Node, Shard};

pub enum Drivers {
    Uring(Vec<uring::Uring>, Descriptors),
    Epoll(Vec<epoll::Epoll>),
}

impl Drivers {
    /// Names the back end, for the log.
    pub fn spawn_shards(self, node: &Arc<Node>, totals: &Totals) -> Result<&'static str, String> {
        match self {
            Self::Uring(drivers, descriptors) => {
                spawn_shards(drivers, node, totals).map(|()| descriptors.backend_name())
            }
            Self::Epoll(drivers) => spawn_shards(drivers, node, totals).map(|()| "epoll"),
        }
    }
}

pub fn choose_drivers(
    settings: &Settings,
    bells: &[Bell],
    open_files: usize,
) -> Result<(Drivers, Capacity), String> {
    let limit = settings.limits.connections;
    if settings.io != IoBackend::Epoll {
        let (descriptors, why_not_direct) = uring::choose_descriptors(settings.io);
        match uring::drivers(bells, open_files, descriptors) {
            Ok(drivers) => {
                if let Some(cause) = why_not_direct {
                    tracing::info!("{cause}");
                }
                let tables = if descriptors == Descriptors::Direct { bells.len() } else { 1 };
                let capacity = Capacity::new(drivers[0].capacity(), tables, limit);
                return Ok((Drivers::Uring(drivers, descriptors), capacity));
            }
            Err(cause) if settings.io == IoBackend::Auto => tracing::warn!("{cause}; falling back to epoll"),
            Err(cause) => return Err(format!("{cause}; set io = \"epoll\" to do without it")),
        }
    }
    let drivers = epoll::drivers(bells, open_files)?;
    let in_all = drivers[0].capacity();
    Ok((Drivers::Epoll(drivers), Capacity::new(in_all, 1, limit)))
}

/// Returns once every shard can be sent sockets.
fn spawn_shards<D: Driver>(drivers: Vec<D>, node: &Arc<Node>, totals: &Totals) -> Result<(), String> {
    let threads = host::thread_count(drivers.len());
    let mut crews: Vec<_> = (0..threads).map(|_| Vec::new()).collect();
    for (index, driver) in drivers.into_iter().enumerate() {
        crews[index % threads].push((index, driver, totals.enrol_shard()));
    }
    let is_pinned = host::allowed_cores().is_some_and(|cores| node.site.settings.pin.applies(threads, cores));
    let started = Arc::new(Barrier::new(threads + 1));
    for (thread, crew) in crews.into_iter().enumerate() {
        let (node, started) = (node.clone(), started.clone());
        let run = move || {
            if is_pinned {
                host::pin_thread(thread);
            }
            let shards = crew
                .into_iter()
                .map(|(index, driver, counters)| Shard::new(index, driver, node.clone(), counters));
            let outcome = shards.collect::<Result<_, _>>().and_then(|shards| {
                started.wait();
                shard::run(shards)
            });
            // Its devices could be served by no other shard, so the server cannot go on without it.
            if let Err(error) = outcome {
                tracing::error!("a shard has failed: {error}");
                crate::log::flush();
                std::process::exit(1);
            }
        };
        std::thread::Builder::new().name(format!("shards-{thread}")).spawn(run).map_err(out_of_resources)?;
    }
    started.wait();
    Ok(())
}
