//! The set of all monitors. It creates, changes and deletes them. It loads them from the store at the start, and
//! again whenever another node has changed one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::Mutex;

use tokio::runtime::Handle;
use tokio::sync::MutexGuard;

use super::context::{Context, STORE_RETRY_AFTER, encode};
use super::entry::{Entry, SenderTask, StopReason};
use super::http_sender;
use crate::config::Settings;

use crate::links::store_client::StoreClient;
use crate::metrics::Counters;
use crate::model::Clock;
use crate::protocols::monitor::service::HttpError;
use crate::protocols::monitor::{Definition, Fields, Transport};
use crate::store::{ConsumerLocation, Namespace, Refusal, Request};
use crate::wire::tls;

/// The label of the record that holds the last id given out, which outlives its monitor. Every other label is a
/// monitor's id.
const LAST_ID: u128 = 0;

pub struct Monitors {
    pub(super) context: Arc<Context>,
    entries: Mutex<BTreeMap<u32, Arc<Entry>>>,
    /// Locked while the monitors are loaded from the store, or one is changed.
    namespace: tokio::sync::Mutex<Loaded>,
}

#[derive(Default)]
pub(super) struct Loaded {
    /// Whether the monitors have been loaded at least once.
    has_loaded: bool,
    last_id: Option<Bytes>,
}

impl Monitors {
    /// Loads the monitors in the background, since the store may itself be waiting for the shards. The store
    /// records events for them meanwhile.
    pub fn start(
        runtime: &Handle,
        settings: Arc<Settings>,
        store: StoreClient,
        counters: Arc<Counters>,
    ) -> Result<Arc<Self>, tls::SetupError> {
        let ca = settings.monitor.ca.as_deref().map(|path| ("monitor.ca", path));
        let tls = tls::client_config(ca, !settings.monitor.http_hosts.is_empty())?;
        let latest = settings.clone().into();
        let context = Arc::new(Context { settings, latest, store, counters, clock: Clock::start(), tls });
        let monitors = Arc::new(Self { context, entries: Default::default(), namespace: Default::default() });
        let refresher = monitors.clone();
        runtime.spawn(async move {
            loop {
                while refresher.refreshed().await.is_err() {
                    tokio::time::sleep(STORE_RETRY_AFTER).await;
                }
                refresher.context.store.replies.monitors_changed.notified().await;
            }
        });
        Ok(monitors)
    }

    pub(super) async fn refreshed(self: &Arc<Self>) -> Result<MutexGuard<'_, Loaded>, Refusal> {
        let (mut loaded, is_stale) =
            (self.namespace.lock().await, &self.context.store.replies.monitors_are_stale);
        if is_stale.swap(false, Ordering::SeqCst) || !loaded.has_loaded {
            self.refresh(&mut loaded).await.inspect_err(|_| is_stale.store(true, Ordering::SeqCst))?;
        }
        Ok(loaded)
    }

    async fn refresh(self: &Arc<Self>, loaded: &mut Loaded) -> Result<(), Refusal> {
        let mut records = BTreeMap::from_iter(self.context.store.scan(Namespace::Monitors).await?);
        loaded.last_id = records.remove(&LAST_ID);
        let known = self.entries.lock().clone();
        for (id, entry) in known {
            let mut sender = entry.sender.lock().await;
            let stored = records.remove(&id.into());
            if stored != Some(encode(&entry.definition())) {
                sender.stop(StopReason::ChangedElsewhere).await;
            } else if sender.is_running()
                && self.context.measure(entry.stream()).await?.consumer != ConsumerLocation::Here
            {
                sender.stop(StopReason::Replaced).await;
            } else {
                continue;
            }
            if let Some(definition) = stored.and_then(|stored| postcard::from_bytes(&stored).ok()) {
                entry.update(|state| state.definition = definition);
                self.resume(&entry, &mut sender, false);
            } else {
                sender.is_deleted = true;
                self.entries.lock().remove(&id);
            }
        }
        for (label, record) in records {
            match postcard::from_bytes(&record) {
                Ok(definition) => self.add_stored(label as u32, definition, loaded.has_loaded).await?,
                Err(_) if loaded.has_loaded => {}
                Err(_) => tracing::error!(
                    "the record of monitor {label} is damaged; restore a backup, or make another monitor"
                ),
            }
        }
        loaded.has_loaded = true;
        Ok(())
    }

    async fn add_stored(
        self: &Arc<Self>,
        id: u32,
        definition: Definition,
        is_watched: bool,
    ) -> Result<(), Refusal> {
        // At the first load, the store's filter is set again. The consumers of this node's last run are gone, and
        // the monitor's user may be gone too.
        if !is_watched {
            self.context.store.request(self.context.watch(id, Some(&definition), false)).await?;
        }
        if !definition.is_disabled && !definition.is_in_use(&self.context.latest.load().monitor) {
            tracing::warn!(
                "monitor {id} records nothing until {:?} is in monitor.users again",
                definition.owner
            );
        }
        self.insert(id, definition, false);
        Ok(())
    }

    fn insert(self: &Arc<Self>, id: u32, definition: Definition, is_new: bool) {
        let entry = Arc::new(Entry::new(id, definition, self.context.counters.clone()));
        // The lock is free, since the entry is not shared yet.
        if let Ok(mut sender) = entry.sender.try_lock() {
            self.resume(&entry, &mut sender, is_new);
        }
        self.entries.lock().insert(id, entry);
    }

    /// Starts an HTTP monitor's task, if the monitor is in use. A TCP monitor's task starts when its consumer
    /// connects.
    pub(super) fn resume(self: &Arc<Self>, entry: &Arc<Entry>, sender: &mut SenderTask, is_new: bool) {
        let definition = entry.definition();
        if definition.transport == Transport::Http
            && definition.is_in_use(&self.context.latest.load().monitor)
        {
            sender.start(|stop| http_sender::run(self.context.clone(), entry.clone(), is_new, stop));
        }
    }

    pub async fn of_user(self: &Arc<Self>, user: &str) -> Result<Vec<Arc<Entry>>, Refusal> {
        self.refreshed().await.map(|_| self.owned_by(user))
    }

    pub(super) fn owned_by(&self, user: &str) -> Vec<Arc<Entry>> {
        let entries = self.entries.lock();
        entries
            .values()
            .filter(|entry| entry.inspect(|state| state.definition.owner == user))
            .cloned()
            .collect()
    }

    pub async fn find(self: &Arc<Self>, user: &str, id: u32) -> Result<Arc<Entry>, HttpError> {
        pick(self.of_user(user).await?, id)
    }

    pub async fn create(self: &Arc<Self>, user: &str, fields: &Fields) -> Result<u32, HttpError> {
        let settings = &self.context.settings.monitor;
        let definition = Definition::from_fields(user, fields, settings)?;
        let (_loaded, id) = loop {
            let mut loaded = self.refreshed().await?;
            if self.owned_by(user).len() >= settings.per_user {
                return Err(HttpError::bad_request(
                    "this user is at monitor.per_user; delete a monitor".into(),
                ));
            }
            let last_id = loaded
                .last_id
                .as_ref()
                .and_then(|last_id| postcard::from_bytes(last_id).ok())
                .unwrap_or(0u32);
            let id =
                last_id.checked_add(1).ok_or_else(|| HttpError(503, "every monId has been used".into()))?;
            let (old, new) = (loaded.last_id.clone(), encode(&id));
            match self
                .context
                .store
                .request(Request::Swap {
                    namespace: Namespace::Monitors,
                    label: LAST_ID,
                    old,
                    new: new.clone(),
                })
                .await
            {
                Err(Refusal::Replaced) => {
                    self.context.store.replies.monitors_are_stale.store(true, Ordering::SeqCst)
                }
                outcome => {
                    loaded.last_id = outcome.map(|_| Some(new))?;
                    break (loaded, id);
                }
            }
        };
        self.context.store.request(self.context.watch(id, Some(&definition), true)).await?;
        self.insert(id, definition, true);
        tracing::info!("{user:?} has made monitor {id}");
        Ok(id)
    }

    /// Changes a monitor, or deletes it if there are no `fields`. An invalid change does not disturb its consumer.
    pub async fn change(
        self: &Arc<Self>,
        user: &str,
        id: u32,
        fields: Option<&Fields>,
    ) -> Result<(), HttpError> {
        let _loaded = self.refreshed().await?;
        let entry = pick(self.owned_by(user), id)?;
        let mut sender = entry.sender.lock().await;
        if sender.is_deleted {
            return Err(HttpError::unknown_monitor());
        }
        let amended =
            fields.map(|fields| entry.definition().with_fields(fields, &self.context.settings.monitor));
        let amended = amended.transpose()?;
        sender.stop(if amended.is_some() { StopReason::Changed } else { StopReason::Deleted }).await;
        let stored = self.context.store.request(self.context.watch(id, amended.as_ref(), true)).await;
        match (&stored, amended) {
            (Err(_), _) => {}
            (Ok(_), Some(definition)) => {
                entry.update(|state| (state.definition, state.last_error) = (definition, None))
            }
            (Ok(_), None) => {
                sender.is_deleted = true;
                self.entries.lock().remove(&id);
                tracing::info!("{user:?} has deleted monitor {id}");
                return Ok(());
            }
        }
        self.resume(&entry, &mut sender, false);
        Ok(stored.map(drop)?)
    }
}

fn pick(entries: Vec<Arc<Entry>>, id: u32) -> Result<Arc<Entry>, HttpError> {
    entries.into_iter().find(|entry| entry.id == id).ok_or_else(HttpError::unknown_monitor)
}
