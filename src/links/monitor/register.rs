//! Every monitor: read from the store at the start and whenever another node has changed that, and made, changed and deleted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::runtime::Handle;
use tokio::sync::MutexGuard;

use super::caller;
use super::entry::{Entry, Seat};
use crate::config::Settings;
use crate::links::store_client::StoreClient;
use crate::metrics::Counters;
use crate::model::{Clock, Stream};
use crate::protocols::monitor::service::Problem;
use crate::protocols::monitor::{Definition, Fields, Transport};
use crate::store::{Answer, Attendant, Backlog, Namespace, Refusal, Request};
use crate::wire::tls;

/// The label of the last id that was given out, which outlives its monitor. Other labels are monitors' ids.
const LAST_ID: u128 = 0;

/// How long an unavailable store is left alone.
pub const ASK_AGAIN_AFTER: Duration = Duration::from_millis(500);

pub struct Monitors {
    pub settings: Arc<Settings>,
    /// The same with `monitor.users` as last reloaded.
    pub latest: ArcSwap<Settings>,
    pub asker: StoreClient,
    pub counters: Arc<Counters>,
    pub clock: Clock,
    /// For HTTP monitors.
    pub trust: ClientConfig,
    entries: Mutex<BTreeMap<u32, Arc<Entry>>>,
    /// Held while the namespace is read, or a monitor is changed.
    namespace: tokio::sync::Mutex<Read>,
}

#[derive(Default)]
pub(super) struct Read {
    /// Whether the namespace has ever been.
    is_known: bool,
    last_id: Option<Bytes>,
}

impl Monitors {
    /// It does not wait for the store, which may itself be waiting for shards. That has its watches already.
    pub fn start(
        runtime: &Handle,
        settings: Arc<Settings>,
        asker: StoreClient,
        counters: Arc<Counters>,
    ) -> Result<Arc<Self>, String> {
        let authority = settings.monitor.ca.as_deref().map(|path| ("monitor.ca", path));
        let trust = tls::client_config(authority, !settings.monitor.http_hosts.is_empty())?;
        let ((entries, namespace), latest) = (Default::default(), settings.clone().into());
        let monitors = Arc::new(Self {
            settings,
            latest,
            asker,
            counters,
            clock: Clock::start(),
            trust,
            entries,
            namespace,
        });
        let loading = monitors.clone();
        runtime.spawn(async move {
            loop {
                while loading.refreshed().await.is_err() {
                    tokio::time::sleep(ASK_AGAIN_AFTER).await;
                }
                loading.asker.waiting.monitors_bell.notified().await;
            }
        });
        Ok(monitors)
    }

    pub(super) async fn refreshed(self: &Arc<Self>) -> Result<MutexGuard<'_, Read>, Refusal> {
        let (mut read, is_stale) = (self.namespace.lock().await, &self.asker.waiting.monitors_are_stale);
        if is_stale.swap(false, Ordering::SeqCst) || !read.is_known {
            self.refresh(&mut read).await.inspect_err(|_| is_stale.store(true, Ordering::SeqCst))?;
        }
        Ok(read)
    }

    async fn refresh(self: &Arc<Self>, read: &mut Read) -> Result<(), Refusal> {
        let mut records = BTreeMap::from_iter(self.asker.browse(Namespace::Monitors).await?);
        read.last_id = records.remove(&LAST_ID);
        let known = self.entries.lock().clone();
        for (id, entry) in known {
            let mut seat = entry.seat.lock().await;
            let stored = records.remove(&id.into());
            if stored != Some(record(&entry.definition())) {
                seat.empty("the monitor was changed on another node").await;
            } else if seat.is_filled() && self.measure(entry.stream()).await?.attendant != Attendant::Here {
                seat.empty("another has taken its place").await;
            } else {
                continue;
            }
            if let Some(definition) = stored.and_then(|stored| postcard::from_bytes(&stored).ok()) {
                entry.change(|state| state.definition = definition);
                self.resume(&entry, &mut seat, false);
            } else {
                seat.is_deleted = true;
                self.entries.lock().remove(&id);
            }
        }
        for (label, record) in records {
            match postcard::from_bytes(&record) {
                Ok(definition) => self.adopt(label as u32, definition, read.is_known).await?,
                Err(_) if read.is_known => {}
                Err(_) => tracing::error!(
                    "the record of monitor {label} is damaged; restore a backup, or make another monitor"
                ),
            }
        }
        read.is_known = true;
        Ok(())
    }

    async fn adopt(
        self: &Arc<Self>,
        id: u32,
        definition: Definition,
        is_watched: bool,
    ) -> Result<(), Refusal> {
        // No consumer of this node's has outlived its last run, and the monitor's user may not have either.
        if !is_watched {
            self.asker.ask(self.watch(id, Some(&definition), false)).await?;
        }
        if !definition.is_disabled && !definition.is_in_use(&self.latest.load().monitor) {
            tracing::warn!(
                "monitor {id} records nothing until {:?} is in monitor.users again",
                definition.owner
            );
        }
        self.insert(id, definition, false);
        Ok(())
    }

    pub fn watch(&self, monitor: u32, definition: Option<&Definition>, is_restart: bool) -> Request {
        let watch =
            definition.map(|definition| (definition.watch(&self.latest.load().monitor), record(definition)));
        Request::Watch { monitor, watch, is_restart }
    }

    fn insert(self: &Arc<Self>, id: u32, definition: Definition, is_new: bool) {
        let entry = Arc::new(Entry::new(id, definition, self.counters.clone()));
        // Nobody else has it yet.
        if let Ok(mut seat) = entry.seat.try_lock() {
            self.resume(&entry, &mut seat, is_new);
        }
        self.entries.lock().insert(id, entry);
    }

    /// A TCP monitor waits for its consumer instead.
    pub(super) fn resume(self: &Arc<Self>, entry: &Arc<Entry>, seat: &mut Seat, is_new: bool) {
        let definition = entry.definition();
        if definition.transport == Transport::Http && definition.is_in_use(&self.latest.load().monitor) {
            seat.fill(|stop| caller::run(self.clone(), entry.clone(), is_new, stop));
        }
    }

    pub async fn of_user(self: &Arc<Self>, user: &str) -> Result<Vec<Arc<Entry>>, Refusal> {
        self.refreshed().await.map(|_| self.owned_by(user))
    }

    pub(super) fn owned_by(&self, user: &str) -> Vec<Arc<Entry>> {
        let entries = self.entries.lock();
        entries.values().filter(|entry| entry.look(|state| state.definition.owner == user)).cloned().collect()
    }

    pub async fn find(self: &Arc<Self>, user: &str, id: u32) -> Result<Arc<Entry>, Problem> {
        pick(self.of_user(user).await?, id)
    }

    pub async fn measure(&self, stream: Stream) -> Result<Backlog, Refusal> {
        match self.asker.ask(Request::Measure { stream }).await? {
            Answer::Backlog(backlog) => Ok(backlog),
            _ => Err(Refusal::Unavailable),
        }
    }

    pub async fn create(self: &Arc<Self>, user: &str, fields: &Fields) -> Result<u32, Problem> {
        let settings = &self.settings.monitor;
        let definition = Definition::read(user, fields, settings).map_err(Problem::bad_request)?;
        let (_read, id) = loop {
            let mut read = self.refreshed().await?;
            if self.owned_by(user).len() >= settings.per_user {
                return Err(Problem::bad_request(
                    "this user is at monitor.per_user; delete a monitor".into(),
                ));
            }
            let last_id =
                read.last_id.as_ref().and_then(|last_id| postcard::from_bytes(last_id).ok()).unwrap_or(0u32);
            let id =
                last_id.checked_add(1).ok_or_else(|| Problem(503, "every monId has been used".into()))?;
            let (old, new) = (read.last_id.clone(), record(&id));
            match self
                .asker
                .ask(Request::Swap { namespace: Namespace::Monitors, label: LAST_ID, old, new: new.clone() })
                .await
            {
                Err(Refusal::Replaced) => self.asker.waiting.monitors_are_stale.store(true, Ordering::SeqCst),
                outcome => {
                    read.last_id = outcome.map(|_| Some(new))?;
                    break (read, id);
                }
            }
        };
        self.asker.ask(self.watch(id, Some(&definition), true)).await?;
        self.insert(id, definition, true);
        tracing::info!("{user:?} has made monitor {id}");
        Ok(id)
    }

    /// With no `fields` it is deleted. A change that is not valid disturbs no consumer.
    pub async fn change(
        self: &Arc<Self>,
        user: &str,
        id: u32,
        fields: Option<&Fields>,
    ) -> Result<(), Problem> {
        let _read = self.refreshed().await?;
        let entry = pick(self.owned_by(user), id)?;
        let mut seat = entry.seat.lock().await;
        if seat.is_deleted {
            return Err(Problem::unknown_monitor());
        }
        let amended = fields.map(|fields| entry.definition().amend(fields, &self.settings.monitor));
        let amended = amended.transpose().map_err(Problem::bad_request)?;
        seat.empty(if amended.is_some() { "the monitor was changed" } else { "the monitor was deleted" })
            .await;
        let stored = self.asker.ask(self.watch(id, amended.as_ref(), true)).await;
        match (&stored, amended) {
            (Err(_), _) => {}
            (Ok(_), Some(definition)) => {
                entry.change(|state| (state.definition, state.last_error) = (definition, None))
            }
            (Ok(_), None) => {
                seat.is_deleted = true;
                self.entries.lock().remove(&id);
                tracing::info!("{user:?} has deleted monitor {id}");
                return Ok(());
            }
        }
        self.resume(&entry, &mut seat, false);
        Ok(stored.map(drop)?)
    }
}

fn pick(entries: Vec<Arc<Entry>>, id: u32) -> Result<Arc<Entry>, Problem> {
    entries.into_iter().find(|entry| entry.id == id).ok_or_else(Problem::unknown_monitor)
}

/// Encoding into a `Vec` cannot fail.
fn record(value: &impl serde::Serialize) -> Bytes {
    postcard::to_allocvec(value).unwrap_or_default().into()
}
