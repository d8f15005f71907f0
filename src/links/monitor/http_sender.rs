//! Sends an HTTP monitor's events: one request for each block, retried until the endpoint accepts it.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE};
use reqwest::{Client, Method};
use tokio::time::{Instant, sleep};

use super::context::{Context, STORE_RETRY_AFTER};
use super::entry::{Entry, StopSignal};
use super::reader::Reader;
use crate::links::BoxedError;
use crate::links::outbound::{self, cause};
use crate::log::LogThrottle;
use crate::protocols::monitor::{Block, Definition};
use crate::store::{MonitorClaim, Refusal, Request};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// A response's body is read, up to this size, only so that its connection can be reused.
const RESPONSE_BYTES_MAX: usize = 64 << 10;

/// Why a call has failed. The message is logged, and shown to the monitor's user.
#[derive(Debug, thiserror::Error)]
enum CallError<'a> {
    /// The settings do not allow the monitor's URL.
    #[error(transparent)]
    Endpoint(BoxedError),
    #[error("{}", cause(.0))]
    Client(&'a reqwest::Error),
    #[error("{}", cause(.0))]
    Request(reqwest::Error),
    #[error("the endpoint answered {0}")]
    Status(u16),
}

struct HttpSender {
    context: Arc<Context>,
    entry: Arc<Entry>,
    definition: Definition,
    client: reqwest::Result<Client>,
    failure_log: LogThrottle,
}

/// Sends until it is stopped or gives up. Unless the monitor `is_new`, the events already in its stream are marked
/// as a replay.
pub async fn run(context: Arc<Context>, entry: Arc<Entry>, is_new: bool, stop: StopSignal) {
    let definition = entry.definition();
    let [connect_timeout, response_timeout] = [definition.connect_timeout_ms, definition.response_timeout_ms]
        .map(|timeout| if timeout == 0 { DEFAULT_TIMEOUT } else { Duration::from_millis(timeout.into()) });
    let client = outbound::client(context.tls.clone());
    let client = client.connect_timeout(connect_timeout).timeout(connect_timeout + response_timeout).build();
    let mut sender = HttpSender { context, entry, definition, client, failure_log: LogThrottle::default() };
    let has_given_up = tokio::select! {
        () = sender.send_all(is_new) => true,
        _ = stop => false,
    };
    sender.entry.update(|state| state.is_active = false);
    if has_given_up {
        sender.disable().await;
    }
}

impl HttpSender {
    /// Returns once a block has failed for `monitor.disable_after`.
    async fn send_all(&mut self, is_new: bool) {
        let mut reader = loop {
            match self.claim(is_new).await {
                Ok(reader) => break reader,
                // Another node is sending for this monitor. This task is restarted when that may have changed.
                Err(Refusal::Replaced) => std::future::pending().await,
                Err(_) => sleep(STORE_RETRY_AFTER).await,
            }
        };
        while self.deliver(&reader.next_block().await).await {}
    }

    async fn claim(&self, is_new: bool) -> Result<Reader, Refusal> {
        self.context
            .store
            .request(Request::ClaimMonitor { monitor: self.entry.id, claim: MonitorClaim::TakeIfFree })
            .await?;
        Reader::open(&self.context, &self.entry, !is_new).await
    }

    /// Sends a block with retries, and returns whether the endpoint accepted it before `monitor.disable_after`.
    async fn deliver(&mut self, block: &Block) -> bool {
        let (context, mut failures) = (self.context.clone(), 0);
        let (retries, give_up_at) =
            (&context.settings.monitor.retries, Instant::now() + *context.settings.monitor.disable_after);
        while let Err(error) = self.call(block).await {
            let cause = error.to_string();
            context.counters.monitors.failed_calls.add(1);
            if self.failure_log.is_due() {
                tracing::warn!("monitor {} cannot send: {cause}; check its monTransportUrl", self.entry.id);
            }
            self.entry.update(|state| (state.is_active, state.last_error) = (false, Some(cause)));
            let Some(left) = give_up_at.checked_duration_since(Instant::now()) else { return false };
            sleep(retries.get(failures).or(retries.last()).map_or(left, |gap| left.min(**gap))).await;
            failures += 1;
        }
        context.store.send(Request::Trim { stream: self.entry.stream(), before: block.end }).await;
        context.counters.monitors.sent.add(block.events.into());
        let now = Some(context.clock.now().calendar);
        self.entry.update(|state| {
            if !state.is_active {
                state.last_connect = now;
            }
            (state.is_active, state.last_sent, state.last_error) = (true, now, None);
        });
        true
    }

    async fn call(&self, block: &Block) -> Result<(), CallError<'_>> {
        // `monitor.http_hosts` may have changed since the monitor was created.
        let url = self
            .definition
            .allowed_url(&self.context.settings.monitor)
            .map_err(|error| CallError::Endpoint(error.into()))?;
        let method = if self.definition.is_posted { Method::POST } else { Method::PUT };
        let mut request =
            self.client.as_ref().map_err(CallError::Client)?.request(method, url).body(block.payload.clone());
        request = request.header(CONTENT_TYPE, block.format.content_type());
        if block.is_compressed {
            request = request.header(CONTENT_ENCODING, "deflate");
        }
        if let Some((user, password)) = self.definition.token.split_once(':') {
            request = request.basic_auth(user, Some(password));
        }
        // The URL is left out, since its query may hold a secret.
        let mut response = request.send().await.map_err(|error| CallError::Request(error.without_url()))?;
        outbound::read_up_to(&mut response, RESPONSE_BYTES_MAX).await;
        let status = response.status();
        if status.is_success() { Ok(()) } else { Err(CallError::Status(status.as_u16())) }
    }

    /// Disables the monitor. If the store fails to record that, the monitor runs again after a restart.
    async fn disable(self) {
        let (id, definition) = (self.entry.id, Definition { is_disabled: true, ..self.definition });
        _ = self.context.store.request(self.context.watch(id, Some(&definition), true)).await;
        self.entry.update(|state| state.definition = definition);
        tracing::warn!(
            "monitor {id} has failed for monitor.disable_after, and is disabled; PUT it to start it again"
        );
    }
}
