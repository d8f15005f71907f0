//! The operator's port.

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use parking_lot::Mutex;

use super::accept::Listener;
use super::asker::Asker;
use super::monitor::{self, Monitors};
use super::{api, metrics};
use crate::config::Secret;
use crate::counters::Totals;
use crate::store::Store;

pub struct Admin {
    pub token: Secret,
    pub asker: Asker,
    pub monitors: Arc<Monitors>,
    pub totals: Arc<Totals>,
    pub store: Box<dyn Store>,
    pub udp_push: Option<super::udp_push::UdpPush>,
    /// Why `listen` is not open, before it opens and once the server starts to stop.
    pub closed: Mutex<Option<&'static str>>,
}

pub async fn serve(listener: Listener, admin: Arc<Admin>) -> io::Result<()> {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async |State(admin): State<Arc<Admin>>| scrape(&admin.totals)))
        .merge(monitor::routes(admin.monitors.clone()))
        .nest("/api", api::routes(admin.clone()));
    listener.serve_http(routes.with_state(admin)).await
}

/// The port of a command that has no store, and is ready as soon as it listens.
pub async fn serve_metrics(listener: Listener, totals: Arc<Totals>) -> io::Result<()> {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get("ready\n"))
        .route("/metrics", get(async move || scrape(&totals)));
    listener.serve_http(routes).await
}

async fn ready(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    match admin.closed.lock().map(String::from).or_else(|| admin.store.trouble().map(|why| why + "\n")) {
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why),
        None => (StatusCode::OK, "ready\n".into()),
    }
}

fn scrape(totals: &Totals) -> impl IntoResponse + use<> {
    ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(totals))
}
