//! The admin port: health checks, metrics, the dashboard, `/api`, and the monitors' web service.

mod api;
mod broadcasts;
mod dashboard;
mod devices;
mod error;
mod exposition;
mod fleets;
mod guard;
mod http;
mod messages;
mod metrics;
mod snapshot;
mod sockets;
mod stats;
mod udp_push;

use std::io;
use std::sync::{Arc, LazyLock, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::handler::Handler;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post, put};

use self::error::ApiError;
pub use self::http::AdminListener;
use self::snapshot::{STARTED_AT, Snapshot};
use super::census::Census;
use super::monitor::{self, Monitors};
use super::readiness::Readiness;
use super::store_client::StoreClient;
use super::udp_push::UdpPush;
use super::wakeup::NetworksHandle;
use crate::config::{Daemon, Secret};
use crate::metrics::Metrics;
use crate::model::Secrets;
use crate::shard::Node;

const NO_SUCH_ROUTE: &str = "no such route: this is the admin port, which has /healthz, /readyz and /metrics, and for \
    a server the dashboard at / and the routes under /api that docs/observing.md lists; devices and senders use listen\n";
const NO_SUCH_METHOD: &str = "this route does not take that method; use one that Allow lists\n";

/// The handles by which the admin port's routes reach the parts of a server.
pub struct Admin {
    pub token: Secret,
    pub store: StoreClient,
    pub census: Arc<Census>,
    pub monitors: Arc<Monitors>,
    pub metrics: Arc<Metrics>,
    pub readiness: Arc<Readiness>,
    pub secrets: Arc<Secrets>,
    pub networks: NetworksHandle,
    pub udp_push: Option<Arc<UdpPush>>,
    /// Set once the shards run, which is after this port opens.
    pub node: Arc<OnceLock<Arc<Node>>>,
}

impl Admin {
    fn node(&self) -> Result<&Node, ApiError> {
        self.node.get().map(|node| &**node).ok_or(ApiError::Starting)
    }
}

/// Serves a push server's admin port.
pub async fn serve(listener: AdminListener, admin: Arc<Admin>) -> io::Result<()> {
    let routes = Router::new()
        .route("/readyz", health_check(ready))
        .route("/metrics", get(scrape))
        .merge(dashboard::routes())
        .merge(monitor::routes(admin.monitors.clone()))
        .nest("/api", api_routes(admin.clone()));
    serve_routes(listener, routes.with_state(admin)).await
}

fn api_routes(admin: Arc<Admin>) -> Router<Arc<Admin>> {
    Router::new()
        .route("/stats", get(stats::respond))
        .route("/lookup", post(devices::look_up))
        .route("/fleets", get(fleets::summary::respond))
        .route("/fleets/{fleet}/codes", post(fleets::codes::issue))
        .route("/messages/{id}", get(messages::respond).delete(messages::respond))
        .route("/devices", get(fleets::inventory::respond))
        .route("/devices/{id}/ban", post(devices::ban).delete(devices::unban))
        .route("/devices/{id}", get(devices::show).delete(devices::forget))
        .route("/devices/{id}/disconnect", post(devices::disconnect))
        .route("/broadcasts", get(broadcasts::list))
        .route("/broadcasts/{*name}", put(broadcasts::set).delete(broadcasts::delete))
        .route("/udp-push/events", post(udp_push::submit))
        .layer(from_fn_with_state(admin, guard::guard))
}

/// Serves the admin port of a command that has no store, and so is ready as soon as it listens.
pub async fn serve_metrics(listener: AdminListener, daemon: Daemon, metrics: Arc<Metrics>) -> io::Result<()> {
    let scrape =
        async move |headers: HeaderMap| exposition::negotiate(&headers, &metrics::scrape(daemon, &metrics));
    let routes = Router::new().route("/readyz", health_check("ready\n")).route("/metrics", get(scrape));
    serve_routes(listener, routes).await
}

/// Adds what every admin port has to `routes`, and serves them.
async fn serve_routes(listener: AdminListener, routes: Router) -> io::Result<()> {
    LazyLock::force(&STARTED_AT);
    let routes = routes
        .route("/healthz", health_check("ok\n"))
        .fallback((StatusCode::NOT_FOUND, NO_SUCH_ROUTE))
        .method_not_allowed_fallback((StatusCode::METHOD_NOT_ALLOWED, NO_SUCH_METHOD));
    listener.serve(routes.layer(map_response(guard::add_security_headers))).await
}

/// Routes both `GET` and `OPTIONS`, which is the default method of HAProxy's checks.
fn health_check<T: 'static, S: Clone + Send + Sync + 'static>(
    handler: impl Handler<T, S>,
) -> MethodRouter<S> {
    get(handler.clone()).options(handler)
}

async fn ready(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    if let Some(cause) = admin.readiness.publish() {
        (StatusCode::SERVICE_UNAVAILABLE, cause + "\n")
    } else if let Some(causes) = admin.readiness.degradation() {
        (StatusCode::OK, format!("ready, degraded: {causes}\n"))
    } else {
        (StatusCode::OK, "ready\n".into())
    }
}

async fn scrape(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    exposition::negotiate(&headers, &metrics::scrape_server(&admin.metrics, &Snapshot::read(&admin)))
}
