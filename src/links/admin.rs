//! The operator's port.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;

use super::asker::Askers;
use super::{api, metrics};
use crate::config::Secret;
use crate::counters::Totals;
use crate::store::embedded::Store;

pub struct Admin {
    pub token: Secret,
    pub askers: Arc<Askers>,
    pub totals: Arc<Totals>,
    pub store: Arc<Store>,
    /// True from when `listen` opens until the server starts to stop.
    pub serving: AtomicBool,
}

pub async fn serve(listener: std::net::TcpListener, admin: Arc<Admin>) -> io::Result<()> {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .nest("/api", api::routes(admin.clone()));
    axum::serve(tokio::net::TcpListener::from_std(listener)?, routes.with_state(admin)).await
}

async fn ready(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    if !admin.serving.load(Ordering::Relaxed) {
        (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n")
    } else if !admin.store.is_available() {
        (StatusCode::SERVICE_UNAVAILABLE, "the store is unavailable\n")
    } else {
        (StatusCode::OK, "ready\n")
    }
}

async fn scrape(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&admin.totals))
}
