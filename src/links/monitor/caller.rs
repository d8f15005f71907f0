//! An HTTP monitor: one request for each block, tried again until its endpoint takes it.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE};
use reqwest::{Client, Method};
use tokio::time::{Instant, sleep};

use super::Monitors;
use super::entry::{Entry, Stop};
use super::reader::Reader;
use super::register::ASK_AGAIN_AFTER;
use crate::links::outbound::{self, cause};
use crate::log::Complaint;
use crate::protocols::monitor::{Block, Definition};
use crate::store::{Attendance, Refusal, Request};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// An answer's body is read only so that its connection can be used again.
const ANSWER_BYTES_MAX: usize = 64 << 10;

struct Caller {
    monitors: Arc<Monitors>,
    entry: Arc<Entry>,
    definition: Definition,
    client: reqwest::Result<Client>,
    failure: Complaint,
}

/// Unless the monitor `is_new`, what its stream holds already is a replay.
pub async fn run(monitors: Arc<Monitors>, entry: Arc<Entry>, is_new: bool, stop: Stop) {
    let definition = entry.definition();
    let [to_connect, to_answer] = [definition.connect_timeout_ms, definition.response_timeout_ms]
        .map(|timeout| if timeout == 0 { DEFAULT_TIMEOUT } else { Duration::from_millis(timeout.into()) });
    let client = outbound::client(monitors.trust.clone());
    let client = client.connect_timeout(to_connect).timeout(to_connect + to_answer).build();
    let mut caller = Caller { monitors, entry, definition, client, failure: Complaint::default() };
    let has_given_up = tokio::select! {
        () = caller.send_all(is_new) => true,
        _ = stop => false,
    };
    caller.entry.change(|state| state.is_active = false);
    if has_given_up {
        caller.disable().await;
    }
}

impl Caller {
    /// Returns once a block has failed for `monitor.disable_after`.
    async fn send_all(&mut self, is_new: bool) {
        let mut reader = loop {
            match self.attend(is_new).await {
                Ok(reader) => break reader,
                // Another node sends. This task is started again when that may have changed.
                Err(Refusal::Replaced) => std::future::pending().await,
                Err(_) => sleep(ASK_AGAIN_AFTER).await,
            }
        };
        while self.deliver(&reader.next_block().await).await {}
    }

    async fn attend(&self, is_new: bool) -> Result<Reader, Refusal> {
        self.monitors
            .asker
            .ask(Request::ClaimMonitor { monitor: self.entry.id, attendance: Attendance::TakeIfFree })
            .await?;
        Reader::open(&self.monitors, &self.entry, !is_new).await
    }

    /// Says whether the endpoint took it in the end.
    async fn deliver(&mut self, block: &Block) -> bool {
        let (monitors, mut failures) = (self.monitors.clone(), 0);
        let (retries, give_up_at) =
            (&monitors.settings.monitor.retries, Instant::now() + *monitors.settings.monitor.disable_after);
        while let Err(cause) = self.call(block).await {
            monitors.counters.monitors.failed_calls.add(1);
            if self.failure.is_due() {
                tracing::warn!("monitor {} cannot send: {cause}; check its monTransportUrl", self.entry.id);
            }
            self.entry.change(|state| (state.is_active, state.last_error) = (false, Some(cause)));
            let Some(left) = give_up_at.checked_duration_since(Instant::now()) else { return false };
            sleep(retries.get(failures).or(retries.last()).map_or(left, |gap| left.min(**gap))).await;
            failures += 1;
        }
        monitors.asker.tell(Request::Trim { stream: self.entry.stream(), before: block.end }).await;
        monitors.counters.monitors.sent.add(block.events.into());
        let now = Some(monitors.clock.now().calendar);
        self.entry.change(|state| {
            state.last_connect = if state.is_active { state.last_connect } else { now };
            (state.is_active, state.last_sent, state.last_error) = (true, now, None);
        });
        true
    }

    async fn call(&self, block: &Block) -> Result<(), String> {
        // The list may have changed since the monitor was made.
        let url = self.definition.endpoint(&self.monitors.settings.monitor)?;
        let method = if self.definition.is_posted { Method::POST } else { Method::PUT };
        let mut request =
            self.client.as_ref().map_err(cause)?.request(method, url).body(block.payload.clone());
        request = request.header(CONTENT_TYPE, block.format.content_type());
        if block.is_compressed {
            request = request.header(CONTENT_ENCODING, "deflate");
        }
        if let Some((user, password)) = self.definition.token.split_once(':') {
            request = request.basic_auth(user, Some(password));
        }
        // The URL is left out, since its query may hold a secret.
        let mut answer = request.send().await.map_err(|error| cause(&error.without_url()))?;
        outbound::read_up_to(&mut answer, ANSWER_BYTES_MAX).await;
        let status = answer.status();
        if status.is_success() { Ok(()) } else { Err(format!("the endpoint answered {}", status.as_u16())) }
    }

    /// If the store fails here, the monitor is tried again after a restart.
    async fn disable(self) {
        let (id, definition) = (self.entry.id, Definition { is_disabled: true, ..self.definition });
        _ = self.monitors.asker.ask(self.monitors.watch(id, Some(&definition), true)).await;
        self.entry.change(|state| state.definition = definition);
        tracing::warn!(
            "monitor {id} has failed for monitor.disable_after, and is disabled; PUT it to start it again"
        );
    }
}
