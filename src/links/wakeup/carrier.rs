//! The server's side of one carrier's proxy: calls to it, and the polls that say whether it is up.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Client, RequestBuilder};
use tokio::sync::Notify;

use crate::config::{Network, Proxy, Ranges, WakeProtocol};
use crate::delivery::{Coverage, Verdict};
use crate::links::outbound;
use crate::log::Complaint;
use crate::metrics::{Counter, Metrics};
use crate::protocols::wakeup_proxy::call::{self, Outcome};
use crate::wire::tls;

/// Under a proxy's own `limits.keep_alive`, so that it is this side that closes an idle connection.
const KEEP_IDLE: Duration = Duration::from_secs(30);

/// All that a proxy can make this server hold of one reply.
const REPLY_BYTES_MAX: usize = 256 << 10;

pub struct Carrier {
    index: usize,
    name: String,
    ranges: Ranges,
    protocol: WakeProtocol,
    proxy: Proxy,
    /// With a pool of its own, so that a slow proxy holds up no other.
    client: Client,
    coverage: Coverage,
    metrics: Arc<Metrics>,
    /// Made only once it is in use, so that a reload which is refused leaves none behind.
    series: OnceLock<Series>,
    complaints: [Complaint; Outcome::LABELLED.len()],
    /// Whether the log has yet to say that it is up. So one that flaps is logged no more than one that is down.
    owes_news: AtomicBool,
}

struct Series {
    up: Arc<Counter>,
    calls: [Arc<Counter>; Outcome::LABELLED.len()],
}

/// Anything but a 2xx.
struct Failure {
    outcome: Outcome,
    cause: String,
    retry_after: Duration,
}

impl Carrier {
    pub fn new(
        index: usize,
        network: &Network,
        proxy: &Proxy,
        coverage: &Coverage,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, String> {
        let (name, table) = (network.name(), format!("wakeup.networks[{index}]"));
        let setting = format!("{table}.ca");
        let mut tls = tls::client_config(proxy.ca.as_deref().map(|path| (&*setting, path)), proxy.is_tls())?;
        if let Some((cert, key)) = &proxy.identity {
            tls.client_auth_cert_resolver = tls::identity(&table, cert, key)?;
        }
        let client = outbound::client(tls).timeout(*proxy.timeout).pool_idle_timeout(KEEP_IDLE);
        let client = client.pool_max_idle_per_host(usize::from(proxy.connections) + 1).build();
        Ok(Self {
            client: client.map_err(|error| format!("cannot prepare to call {table}.proxy: {error}"))?,
            metrics: metrics.clone(),
            series: OnceLock::new(),
            index,
            name,
            ranges: network.ranges.clone(),
            protocol: network.protocol,
            proxy: proxy.clone(),
            coverage: coverage.clone(),
            complaints: Default::default(),
            owes_news: true.into(),
        })
    }

    fn series(&self) -> &Series {
        self.series.get_or_init(|| Series {
            up: self.metrics.networks_up.series([&self.name]),
            calls: Outcome::LABELLED
                .map(|(_, outcome)| self.metrics.wakeup_calls.series([&self.name, outcome])),
        })
    }

    pub async fn wake(&self, target: SocketAddr) -> Verdict {
        let request = self.client.post(self.url("/wakeup")).body(call::form(target, self.protocol));
        let reply = self.ask(request.header(CONTENT_TYPE, "application/x-www-form-urlencoded")).await;
        let Err(failure) = reply else {
            self.series().calls[Outcome::Accepted as usize].add(1);
            return Verdict::Accepted;
        };
        self.series().calls[failure.outcome as usize].add(1);
        if failure.outcome.is_outage() {
            self.go_down(&failure);
            return Verdict::Down;
        }
        self.complain(&format!("put off a wake-up to {target}"), &failure);
        Verdict::PutOff(failure.retry_after)
    }

    /// Polls for ever, and rings when the network comes up.
    pub async fn watch(self: Arc<Self>, bell: Arc<Notify>) {
        self.series();
        loop {
            match self.poll().await {
                Ok(()) => bell.notify_one(),
                Err(failure) => self.go_down(&failure),
            }
            tokio::time::sleep(*self.proxy.poll).await;
        }
    }

    async fn poll(&self) -> Result<(), Failure> {
        self.ask(self.client.get(self.url("/status"))).await?;
        if self.coverage.is_up(self.index) {
            // A call from before a reload may have failed since, and shares the gauge.
            self.series().up.set(1);
            return Ok(());
        }
        // `/status` takes no credentials, and no device may sleep on the strength of wrong ones.
        let unserved = match self.ask(self.client.get(self.url("/netinfo/v1"))).await {
            Ok(mut body) => call::ranges_in(&mut body).and_then(|served| self.ranges.beyond(&served)),
            // A proxy need not have the route.
            Err(Failure { outcome: Outcome::Unexpected, .. }) => None,
            Err(failure) if failure.outcome.is_outage() => return Err(failure),
            Err(_) => None,
        };
        self.set_up(true);
        if self.owes_news.swap(false, Ordering::Relaxed) {
            let name = &self.name;
            tracing::info!("the wake-up proxy of {name} is up");
            if let Some(range) = unserved {
                tracing::warn!(
                    "the wake-up proxy of {name} does not serve all of {range}; give both sides the same ranges"
                );
            }
        }
        Ok(())
    }

    fn set_up(&self, is_up: bool) {
        self.coverage.set(self.index, is_up);
        self.series().up.set(is_up.into());
    }

    fn go_down(&self, failure: &Failure) {
        self.set_up(false);
        if self.complain("is down, so its devices stay connected", failure) {
            self.owes_news.store(true, Ordering::Relaxed);
        }
    }

    /// Says whether it was logged.
    fn complain(&self, what: &str, Failure { outcome, cause, .. }: &Failure) -> bool {
        let (name, cure) = (&self.name, outcome.cure());
        let is_due = self.complaints[*outcome as usize].is_due();
        if is_due {
            tracing::warn!("the wake-up proxy of {name} {what}: {cause}; {cure}");
        }
        is_due
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.proxy.url.as_str())
    }

    /// Returns the body, which is read in any case so that the connection can be used again. Nothing of a
    /// reply but its status is logged, since it could echo the token.
    async fn ask(&self, mut request: RequestBuilder) -> Result<Vec<u8>, Failure> {
        if !self.proxy.token.is_empty() {
            request = request.bearer_auth(self.proxy.token.expose());
        }
        let mut response = request.send().await.map_err(|error| Failure {
            outcome: Outcome::Unreachable,
            cause: outbound::cause(&error),
            retry_after: Duration::ZERO,
        })?;
        let body = outbound::read_up_to(&mut response, REPLY_BYTES_MAX).await;
        match Outcome::of(response.status().as_u16()) {
            Outcome::Accepted => Ok(body),
            outcome => Err(Failure {
                outcome,
                cause: format!("it answered {}", response.status()),
                retry_after: call::wait_in(
                    response.headers().get(RETRY_AFTER).and_then(|wait| wait.to_str().ok()),
                ),
            }),
        }
    }
}
