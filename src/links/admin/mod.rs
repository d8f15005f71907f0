//! The operator's port.

pub mod api;
mod broadcasts;
mod dashboard;
mod devices;
mod exposition;
mod fleets;
mod guard;
mod messages;
mod metrics;
mod sockets;
mod stats;
mod vitals;

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::handler::Handler;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use parking_lot::Mutex;

use self::api::Failure;
use self::vitals::{STARTED_AT, Vitals};
use super::accept::Listener;
use super::census::Census;
use super::monitor::{self, Monitors};
use super::store_client::StoreClient;
use crate::config::{Daemon, Secret};
use crate::metrics::{Denial, Metrics};
use crate::model::{Secrets, Tick};
use crate::shard::Node;
use crate::store::Store;
use crate::store::health::{Condition, Health};

/// The longest that `/readyz` on the public ports lags behind the store.
const WATCH_EVERY: Duration = Duration::from_millis(250);

/// The store counts as behind until nobody has been refused for that for this long.
const BEHIND_FOR: Duration = Duration::from_secs(5);
const BEHIND: &str = "the store is behind, and some requests are refused; look at its disk or its Redis";

const NO_SUCH_ROUTE: &str = "no such route: this is the admin port, which has /healthz, /readyz and /metrics, and for \
    a server the dashboard at / and the routes under /api that docs/observing.md lists; devices and senders use listen\n";
const NO_SUCH_METHOD: &str = "this route does not take that method; use one that Allow lists\n";

pub struct Admin {
    pub token: Secret,
    pub asker: StoreClient,
    pub census: Arc<Census>,
    pub monitors: Arc<Monitors>,
    pub metrics: Arc<Metrics>,
    pub store: Box<dyn Store>,
    pub health: Arc<Health>,
    pub secrets: Arc<Secrets>,
    pub wakeups: super::wakeup::Switchboard,
    pub udp_push: Option<super::udp_push::UdpPush>,
    /// Set once the shards run, which is after this port opens.
    pub node: OnceLock<Arc<Node>>,
    /// Why no client should come: before `listen` opens, and once the server starts to stop.
    pub closed: Mutex<Option<&'static str>>,
}

impl Admin {
    fn running(&self) -> Result<&Node, Failure> {
        let starting =
            || Failure(StatusCode::SERVICE_UNAVAILABLE, "the server is starting; try again later".into());
        self.node.get().map(|node| &**node).ok_or_else(starting)
    }

    /// Why the node is not ready, in one line.
    pub fn trouble(&self) -> Option<String> {
        self.trouble_while(*self.closed.lock())
    }

    fn trouble_while(&self, closed: Option<&str>) -> Option<String> {
        closed.map(|why| why.trim_end().into()).or_else(|| self.store_trouble())
    }

    /// Why the store takes no mail at all, in one line.
    fn store_trouble(&self) -> Option<String> {
        let gravest = self.health.conditions().into_iter().find(|(condition, _)| condition.ends_readiness());
        gravest.map(|(_, cause)| cause).or_else(|| self.store.trouble())
    }

    /// What the store is refusing while it serves the rest, in one line.
    fn degradation(&self) -> Option<String> {
        let conditions = self.health.conditions().into_iter().map(|(_, cause)| cause);
        let causes = Vec::from_iter(
            self.store.degraded().map(|degraded| degraded.cause).into_iter().chain(conditions),
        );
        (!causes.is_empty()).then(|| causes.join("; "))
    }

    pub fn set_closed(&self, why: Option<&'static str>) {
        *self.closed.lock() = why;
        self.publish_readiness();
    }

    /// Gives the shards what [`Self::trouble`] says now, and returns that.
    fn publish_readiness(&self) -> Option<String> {
        // Held to the end, so that an older answer cannot overwrite a newer one.
        let closed = self.closed.lock();
        let trouble = self.trouble_while(*closed);
        if let Some(node) = self.node.get() {
            node.site.is_ready.store(trouble.is_none(), Ordering::Relaxed);
        }
        trouble
    }

    /// Keeps the shards' readiness, the links' deadlines and [`Condition::Behind`] up to date.
    pub async fn watch_store(self: Arc<Self>) {
        let (mut refused, mut behind_until) = (0, Tick::default());
        loop {
            tokio::time::sleep(WATCH_EVERY).await;
            self.publish_readiness();
            let now = self.asker.clock.now().tick;
            self.asker.waiting.refuse_overdue(now);
            let refused_by_now = self.metrics.sum(|all| all.refusals(Denial::StoreBehind));
            if std::mem::replace(&mut refused, refused_by_now) < refused_by_now {
                behind_until = now + BEHIND_FOR;
            }
            self.health.set(Condition::Behind, (now < behind_until).then(|| BEHIND.into()));
        }
    }
}

pub async fn serve(listener: Listener, admin: Arc<Admin>) -> io::Result<()> {
    let routes = Router::new()
        .route("/readyz", health_check(ready))
        .route("/metrics", get(scrape))
        .merge(dashboard::routes())
        .merge(monitor::routes(admin.monitors.clone()))
        .nest("/api", api::routes(admin.clone()));
    open(listener, routes.with_state(admin)).await
}

/// The port of a command that has no store, and is ready as soon as it listens.
pub async fn serve_metrics(listener: Listener, daemon: Daemon, metrics: Arc<Metrics>) -> io::Result<()> {
    let routes = Router::new().route("/readyz", health_check("ready\n")).route(
        "/metrics",
        get(async move |headers: HeaderMap| {
            exposition::negotiate(&headers, &metrics::scrape(daemon, &metrics))
        }),
    );
    open(listener, routes).await
}

async fn open(listener: Listener, routes: Router) -> io::Result<()> {
    LazyLock::force(&STARTED_AT);
    let routes = routes
        .route("/healthz", health_check("ok\n"))
        .fallback((StatusCode::NOT_FOUND, NO_SUCH_ROUTE))
        .method_not_allowed_fallback((StatusCode::METHOD_NOT_ALLOWED, NO_SUCH_METHOD));
    listener.serve_http(routes.layer(map_response(guard::shield))).await
}

/// HAProxy checks with `OPTIONS` unless it is told otherwise.
fn health_check<T: 'static, S: Clone + Send + Sync + 'static>(
    handler: impl Handler<T, S>,
) -> MethodRouter<S> {
    get(handler.clone()).options(handler)
}

async fn ready(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    match admin.publish_readiness() {
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
        None => match admin.degradation() {
            Some(causes) => (StatusCode::OK, format!("ready, degraded: {causes}\n")),
            None => (StatusCode::OK, "ready\n".into()),
        },
    }
}

async fn scrape(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    exposition::negotiate(&headers, &metrics::scrape_server(&admin.metrics, &Vitals::read(&admin)))
}
