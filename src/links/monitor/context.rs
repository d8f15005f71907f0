//! What every monitor's task needs: the settings, the store, the counters and the clock.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use rustls::ClientConfig;

use crate::config::Settings;
use crate::links::store_client::StoreClient;
use crate::metrics::Counters;
use crate::model::{Clock, Stream};
use crate::protocols::monitor::Definition;
use crate::store::{Answer, Backlog, Refusal, Request};

/// The wait before a request is tried again on a store that is unavailable.
pub const STORE_RETRY_AFTER: Duration = Duration::from_millis(500);

pub struct Context {
    /// The settings at the start.
    pub settings: Arc<Settings>,
    /// The settings as of the last reload, which are read for `monitor.users`.
    pub latest: ArcSwap<Settings>,
    pub store: StoreClient,
    pub counters: Arc<Counters>,
    pub clock: Clock,
    /// For calls to HTTP monitors' endpoints.
    pub tls: ClientConfig,
}

impl Context {
    /// Builds the request that stores a monitor's definition and filter. With no `definition` it deletes the monitor.
    pub fn watch(&self, monitor: u32, definition: Option<&Definition>, is_restart: bool) -> Request {
        let watch =
            definition.map(|definition| (definition.watch(&self.latest.load().monitor), encode(definition)));
        Request::Watch { monitor, watch, is_restart }
    }

    /// Asks the store how much a stream holds, and where its consumer is.
    pub async fn measure(&self, stream: Stream) -> Result<Backlog, Refusal> {
        match self.store.request(Request::Measure { stream }).await? {
            Answer::Backlog(backlog) => Ok(backlog),
            _ => Err(Refusal::Unavailable),
        }
    }
}

/// Encodes a record for the store. Encoding into a `Vec` cannot fail.
pub fn encode(value: &impl serde::Serialize) -> Bytes {
    postcard::to_allocvec(value).unwrap_or_default().into()
}
