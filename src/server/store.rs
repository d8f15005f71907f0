//! Opens the store that the settings name, with the secrets that go with it.

use std::sync::Arc;

use super::error::ServerError;
use super::handover::Offer;
use crate::config::{SecretKey, Settings, StoreBackend};
use crate::io::{Waker, host};
use crate::metrics::Metrics;
use crate::model::{Clock, Secrets};
use crate::shard::{Router, Routes, StoreWorker};
use crate::store::embedded::{self, Directory, WorkerThread};
use crate::store::health::Health;
use crate::store::{FleetTable, Store, StoreContext, redis};

pub struct Opened {
    pub store: Arc<dyn Store>,
    pub health: Arc<Health>,
    pub secrets: Arc<Secrets>,
    /// One for each thread of the shards, or none for a store that has threads of its own.
    pub workers: Vec<StoreWorker>,
}

pub fn open_store(
    settings: &Arc<Settings>,
    metrics: &Metrics,
    fleets: &Arc<FleetTable>,
    routes: &Routes,
    shard_wakers: &[Waker],
    offer: Option<&Offer>,
) -> Result<Opened, ServerError> {
    let secrets_with = |current: &SecretKey| {
        let retired = settings.secrets.get(1..).unwrap_or_default();
        Arc::new(Secrets::new(current, settings.next_secret.as_ref(), retired))
    };
    let (own_routes, health) = (routes.clone(), Arc::<Health>::default());
    let context = |secrets: &Arc<Secrets>| StoreContext {
        settings: settings.clone(),
        counters: metrics.add_writer(),
        health: health.clone(),
        fleets: fleets.clone(),
        clock: offer.map_or_else(Clock::start, Offer::clock),
        secrets: Some(secrets.clone()),
        sink: Box::new(move || Box::new(Router::new(own_routes.clone()))),
        trim_memory: host::trim_memory,
        predecessor: offer.map(|offer| offer.store),
    };
    match &settings.store {
        StoreBackend::Embedded => {
            let directory = Directory::open(&settings.data_dir)?;
            let secrets = match settings.secrets.first() {
                Some(current) => secrets_with(current),
                None => secrets_with(&directory.secret()?),
            };
            let layout = routes.layout;
            let waker = |thread| match &shard_wakers[layout.shards_of(thread)] {
                [only] => Ok(only.clone()),
                _ => Waker::new().map_err(ServerError::OutOfResources),
            };
            let wakers = (0..layout.threads()).map(waker).collect::<Result<Vec<_>, _>>()?;
            let worker_threads = wakers.iter().cloned().enumerate().map(|(thread, waker)| WorkerThread {
                wake: Box::new(move || waker.wake()),
                counters: metrics.add_writer(),
                sink: Box::new(Router::on_thread(routes.clone(), thread)),
            });
            let (store, workers) =
                embedded::Store::open_on(directory, context(&secrets), layout, worker_threads.collect())?;
            let workers = workers
                .into_iter()
                .zip(wakers)
                .map(|(worker, waker)| StoreWorker { worker, waker })
                .collect();
            Ok(Opened { store: Arc::new(store), health, secrets, workers })
        }
        StoreBackend::Redis(url) => {
            let secrets = secrets_with(settings.secrets.first().ok_or(ServerError::NoSecrets)?);
            let counters = (0..routes.layout.threads()).map(|_| metrics.add_writer()).collect();
            Ok(Opened {
                store: Arc::new(redis::Store::open_with(url, context(&secrets), counters)?),
                health,
                secrets,
                workers: Vec::new(),
            })
        }
    }
}
