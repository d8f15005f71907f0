//! Every monitor: read from the shelf at the start, then made, changed and deleted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::runtime::Handle;
use tokio::sync::OnceCell;

use super::caller;
use super::entry::{Entry, Seat};
use crate::config::Settings;
use crate::counters::Counters;
use crate::links::asker::Asker;
use crate::model::{Clock, Stream};
use crate::protocols::monitor::service::Problem;
use crate::protocols::monitor::{Definition, Fields, Transport};
use crate::store::{Answer, Backlog, Refusal, Request, Shelf};
use crate::wire::tls;

/// The label of the last id that was given out, which outlives its monitor. Other labels are monitors' ids.
const LAST_ID: u128 = 0;

/// How long an unavailable store is left alone.
pub const ASK_AGAIN_AFTER: Duration = Duration::from_millis(500);

pub struct Monitors {
    pub settings: Arc<Settings>,
    pub asker: Asker,
    pub counters: Arc<Counters>,
    pub clock: Clock,
    /// For HTTP monitors.
    pub trust: ClientConfig,
    entries: Mutex<BTreeMap<u32, Arc<Entry>>>,
    /// Set once the shelf has been read, and held while a monitor is made.
    last_id: OnceCell<tokio::sync::Mutex<u32>>,
}

impl Monitors {
    /// It does not wait for the store, which may itself be waiting for shards. That has its watches already.
    pub fn start(
        runtime: &Handle,
        settings: Arc<Settings>,
        asker: Asker,
        counters: Arc<Counters>,
    ) -> Result<Arc<Self>, String> {
        let authority = settings.monitor.ca.as_deref().map(|path| ("monitor.ca", path));
        let trust = tls::client_config(authority, !settings.monitor.http_hosts.is_empty())?;
        let (entries, last_id) = Default::default();
        let monitors =
            Arc::new(Self { settings, asker, counters, clock: Clock::start(), trust, entries, last_id });
        let loading = monitors.clone();
        runtime.spawn(async move {
            while loading.loaded().await.is_err() {
                tokio::time::sleep(ASK_AGAIN_AFTER).await;
            }
        });
        Ok(monitors)
    }

    async fn loaded(self: &Arc<Self>) -> Result<&tokio::sync::Mutex<u32>, Refusal> {
        self.last_id.get_or_try_init(|| self.load()).await
    }

    async fn load(self: &Arc<Self>) -> Result<tokio::sync::Mutex<u32>, Refusal> {
        let (mut last_id, mut definitions, mut replies) = (0, Vec::new(), Vec::new());
        for (label, record) in self.asker.browse(Shelf::Monitors).await? {
            let id = label as u32;
            if label == LAST_ID {
                last_id = postcard::from_bytes(&record).unwrap_or(0);
            } else if let Ok(definition) = postcard::from_bytes::<Definition>(&record) {
                // No consumer has outlived the last run, and its user may not have either.
                replies.push(self.asker.submit(self.watch(id, Some(&definition))).await);
                definitions.push((id, definition));
            } else {
                tracing::error!(
                    "the record of monitor {id} is damaged; restore a backup, or make another monitor"
                );
            }
            last_id = last_id.max(id);
        }
        for reply in replies {
            reply.await?;
        }
        for (id, definition) in definitions {
            if !definition.is_disabled && !definition.is_in_use(&self.settings.monitor) {
                tracing::warn!(
                    "monitor {id} records nothing until {:?} is in monitor.users again",
                    definition.owner
                );
            }
            self.insert(id, definition, false);
        }
        Ok(last_id.into())
    }

    pub fn watch(&self, monitor: u32, definition: Option<&Definition>) -> Request {
        // Encoding into a `Vec` cannot fail.
        let record = |definition| postcard::to_allocvec(definition).unwrap_or_default().into();
        let watch =
            definition.map(|definition| (definition.watch(&self.settings.monitor), record(definition)));
        Request::Watch { monitor, watch }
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
    fn resume(self: &Arc<Self>, entry: &Arc<Entry>, seat: &mut Seat, is_new: bool) {
        let definition = entry.definition();
        if definition.transport == Transport::Http && definition.is_in_use(&self.settings.monitor) {
            seat.fill(|stop| caller::run(self.clone(), entry.clone(), is_new, stop));
        }
    }

    pub async fn of_user(self: &Arc<Self>, user: &str) -> Result<Vec<Arc<Entry>>, Refusal> {
        self.loaded().await?;
        let entries = self.entries.lock();
        Ok(entries
            .values()
            .filter(|entry| entry.look(|state| state.definition.owner == user))
            .cloned()
            .collect())
    }

    pub async fn find(self: &Arc<Self>, user: &str, id: u32) -> Result<Arc<Entry>, Problem> {
        self.of_user(user)
            .await?
            .into_iter()
            .find(|entry| entry.id == id)
            .ok_or_else(Problem::unknown_monitor)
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
        let mut last_id = self.loaded().await?.lock().await;
        if self.of_user(user).await?.len() >= settings.per_user {
            return Err(Problem::bad_request("this user is at monitor.per_user; delete a monitor".into()));
        }
        let id = last_id.checked_add(1).ok_or_else(|| Problem(503, "every monId has been used".into()))?;
        *last_id = id;
        let value = postcard::to_allocvec(&id).ok().map(Into::into);
        self.asker.ask(Request::Shelve { shelf: Shelf::Monitors, label: LAST_ID, value }).await?;
        self.asker.ask(self.watch(id, Some(&definition))).await?;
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
        let entry = self.find(user, id).await?;
        let mut seat = entry.seat.lock().await;
        if seat.is_deleted {
            return Err(Problem::unknown_monitor());
        }
        let amended = fields.map(|fields| entry.definition().amend(fields, &self.settings.monitor));
        let amended = amended.transpose().map_err(Problem::bad_request)?;
        seat.empty(if amended.is_some() { "the monitor was changed" } else { "the monitor was deleted" })
            .await;
        let stored = self.asker.ask(self.watch(id, amended.as_ref())).await;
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
