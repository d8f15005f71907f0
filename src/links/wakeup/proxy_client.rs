//! A push server's client for one carrier's proxy: wake-up calls, and the health checks that show whether it is up.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Client, RequestBuilder};
use tokio::sync::Notify;

use crate::config::{Network, Proxy, Ranges, WakeProtocol};
use crate::delivery::{CallOutcome, NetworkHealth};
use crate::links::outbound;
use crate::log::LogThrottle;
use crate::metrics::{Counter, Metrics};
use crate::protocols::wakeup_proxy::call::{self, Outcome};
use crate::wire::tls;

/// Shorter than a proxy's default `limits.keep_alive`, so that this side closes an idle connection first.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// The most of one reply that is read into memory.
const REPLY_BYTES_MAX: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum ProxySetupError {
    #[error(transparent)]
    Tls(#[from] tls::SetupError),
    #[error("cannot prepare to call wakeup.networks[{index}].proxy: {error}")]
    Client { index: usize, error: reqwest::Error },
}

pub struct ProxyClient {
    index: usize,
    name: String,
    ranges: Ranges,
    protocol: WakeProtocol,
    proxy: Proxy,
    /// Each proxy has its own connection pool, so that a slow one delays no other.
    client: Client,
    network_health: NetworkHealth,
    metrics: Arc<Metrics>,
    /// The metrics are created on first use, so that a reload which is refused leaves none behind.
    series: OnceLock<Series>,
    log_throttles: [LogThrottle; Outcome::LABELLED.len()],
    /// Whether to log the next recovery. It is set only when an outage is logged, so a proxy that flaps is logged
    /// no more often than one that is down.
    should_log_up: AtomicBool,
}

struct Series {
    up: Arc<Counter>,
    calls: [Arc<Counter>; Outcome::LABELLED.len()],
}

/// A request that got no reply, or a status other than 2xx.
struct CallFailure {
    outcome: Outcome,
    cause: String,
    retry_after: Duration,
}

impl ProxyClient {
    pub fn new(
        index: usize,
        network: &Network,
        proxy: &Proxy,
        network_health: &NetworkHealth,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, ProxySetupError> {
        let (name, table) = (network.name(), format!("wakeup.networks[{index}]"));
        let setting = format!("{table}.ca");
        let mut tls = tls::client_config(proxy.ca.as_deref().map(|path| (&*setting, path)), proxy.is_tls())?;
        if let Some((cert, key)) = &proxy.identity {
            tls.client_auth_cert_resolver = tls::identity(&table, cert, key)?;
        }
        let client = outbound::client(tls).timeout(*proxy.timeout).pool_idle_timeout(POOL_IDLE_TIMEOUT);
        let client = client.pool_max_idle_per_host(usize::from(proxy.connections) + 1).build();
        Ok(Self {
            client: client.map_err(|error| ProxySetupError::Client { index, error })?,
            metrics: metrics.clone(),
            series: OnceLock::new(),
            index,
            name,
            ranges: network.ranges.clone(),
            protocol: network.protocol,
            proxy: proxy.clone(),
            network_health: network_health.clone(),
            log_throttles: Default::default(),
            should_log_up: true.into(),
        })
    }

    fn series(&self) -> &Series {
        self.series.get_or_init(|| Series {
            up: self.metrics.networks_up.series([&self.name]),
            calls: Outcome::LABELLED
                .map(|(_, outcome)| self.metrics.wakeup_calls.series([&self.name, outcome])),
        })
    }

    pub async fn wake(&self, target: SocketAddr) -> CallOutcome {
        let request = self.client.post(self.url("/wakeup")).body(call::form(target, self.protocol));
        let reply = self.request(request.header(CONTENT_TYPE, "application/x-www-form-urlencoded")).await;
        let Err(failure) = reply else {
            self.series().calls[Outcome::Accepted as usize].add(1);
            return CallOutcome::Accepted;
        };
        self.series().calls[failure.outcome as usize].add(1);
        if failure.outcome.is_outage() {
            self.mark_down(&failure);
            return CallOutcome::NetworkDown;
        }
        self.log_failure(&format!("put off a wake-up to {target}"), &failure);
        CallOutcome::RetryAfter(failure.retry_after)
    }

    /// Checks the proxy's health for ever, and wakes the link's task after each check that passes.
    pub async fn poll_health(self: Arc<Self>, notify: Arc<Notify>) {
        self.series();
        loop {
            match self.poll().await {
                Ok(()) => notify.notify_one(),
                Err(failure) => self.mark_down(&failure),
            }
            tokio::time::sleep(*self.proxy.poll).await;
        }
    }

    async fn poll(&self) -> Result<(), CallFailure> {
        self.request(self.client.get(self.url("/status"))).await?;
        if self.network_health.is_up(self.index) {
            // A call from before a reload may have failed since, and shares the gauge.
            self.series().up.set(1);
            return Ok(());
        }
        // `/status` needs no credentials, so they are tried here. No device may be put to sleep if they are wrong.
        let unserved = match self.request(self.client.get(self.url("/netinfo/v1"))).await {
            Ok(body) => call::parse_ranges(&body).and_then(|served| self.ranges.first_uncovered(&served)),
            // A proxy need not have the route.
            Err(CallFailure { outcome: Outcome::Unexpected, .. }) => None,
            Err(failure) if failure.outcome.is_outage() => return Err(failure),
            Err(_) => None,
        };
        self.set_up(true);
        if self.should_log_up.swap(false, Ordering::Relaxed) {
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
        self.network_health.set(self.index, is_up);
        self.series().up.set(is_up.into());
    }

    fn mark_down(&self, failure: &CallFailure) {
        self.set_up(false);
        if self.log_failure("is down, so its devices stay connected", failure) {
            self.should_log_up.store(true, Ordering::Relaxed);
        }
    }

    /// Logs a failure, unless one of its kind was logged recently. Returns whether it was logged.
    fn log_failure(&self, what: &str, CallFailure { outcome, cause, .. }: &CallFailure) -> bool {
        let (name, cure) = (&self.name, outcome.cure());
        let is_due = self.log_throttles[*outcome as usize].is_due();
        if is_due {
            tracing::warn!("the wake-up proxy of {name} {what}: {cause}; {cure}");
        }
        is_due
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.proxy.url.as_str())
    }

    /// Sends a request and returns the reply's body. The body of a failure is read too, so that the connection can
    /// be reused. Only a reply's status is logged, since the rest could echo the token.
    async fn request(&self, mut request: RequestBuilder) -> Result<Vec<u8>, CallFailure> {
        if !self.proxy.token.is_empty() {
            request = request.bearer_auth(self.proxy.token.expose());
        }
        let mut response = request.send().await.map_err(|error| CallFailure {
            outcome: Outcome::Unreachable,
            cause: outbound::cause(&error),
            retry_after: Duration::ZERO,
        })?;
        let body = outbound::read_up_to(&mut response, REPLY_BYTES_MAX).await;
        match Outcome::of(response.status().as_u16()) {
            Outcome::Accepted => Ok(body),
            outcome => Err(CallFailure {
                outcome,
                cause: format!("it answered {}", response.status()),
                retry_after: call::parse_retry_after(
                    response.headers().get(RETRY_AFTER).and_then(|wait| wait.to_str().ok()),
                ),
            }),
        }
    }
}
