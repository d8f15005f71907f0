//! The operator's port.

pub mod api;
mod broadcasts;
mod dashboard;
mod devices;
mod exposition;
mod guard;
pub mod metrics;
mod stats;
mod vitals;

use std::io;
use std::sync::{Arc, LazyLock, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use parking_lot::Mutex;

use self::vitals::{STARTED_AT, Vitals};
use super::accept::Listener;
use super::asker::Asker;
use super::monitor::{self, Monitors};
use crate::config::Secret;
use crate::counters::Totals;
use crate::shard::Node;
use crate::store::Store;

pub struct Admin {
    pub token: Secret,
    pub asker: Asker,
    pub monitors: Arc<Monitors>,
    pub totals: Arc<Totals>,
    pub store: Box<dyn Store>,
    pub wakeups: super::wakeup::Switchboard,
    pub udp_push: Option<super::udp_push::UdpPush>,
    /// Set once the shards run, which is after this port opens.
    pub node: OnceLock<Arc<Node>>,
    /// Why `listen` is not open, before it opens and once the server starts to stop.
    pub closed: Mutex<Option<&'static str>>,
}

impl Admin {
    /// Why the node is not ready, in one line.
    pub fn trouble(&self) -> Option<String> {
        self.closed.lock().map(|why| why.trim_end().into()).or_else(|| self.store.trouble())
    }
}

pub async fn serve(listener: Listener, admin: Arc<Admin>) -> io::Result<()> {
    let routes = Router::new()
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .merge(dashboard::routes())
        .merge(monitor::routes(admin.monitors.clone()))
        .nest("/api", api::routes(admin.clone()));
    open(listener, routes.with_state(admin)).await
}

/// The port of a command that has no store, and is ready as soon as it listens.
pub async fn serve_metrics(listener: Listener, totals: Arc<Totals>) -> io::Result<()> {
    let routes = Router::new()
        .route("/readyz", get("ready\n"))
        .route("/metrics", get(async move |headers: HeaderMap| metrics::respond(&headers, &totals, None)));
    open(listener, routes).await
}

async fn open(listener: Listener, routes: Router) -> io::Result<()> {
    LazyLock::force(&STARTED_AT);
    listener.serve_http(routes.route("/healthz", get("ok\n")).layer(map_response(guard::shield))).await
}

async fn ready(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    match admin.trouble() {
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
        None => (StatusCode::OK, "ready\n".into()),
    }
}

async fn scrape(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    metrics::respond(&headers, &admin.totals, Some(&Vitals::read(&admin)))
}
