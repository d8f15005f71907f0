//! The admin port's `/api`.

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};

use super::Admin;
use super::{broadcasts, devices, fleets, guard, messages, stats};
use crate::config::Limits;
use crate::store::Refusal;
use crate::wire::json;

pub fn routes(admin: Arc<Admin>) -> Router<Arc<Admin>> {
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
        .route("/udp-push/events", post(crate::links::udp_push::route::raise))
        .layer(middleware::from_fn_with_state(admin, guard::guard))
}

/// A status, and one line with the cause and the cure.
pub struct Failure(pub StatusCode, pub String);

impl Failure {
    pub fn bad_request(rule: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, rule.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, self.1 + "\n").into_response()
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let is_conflict = refusal == Refusal::TooManyVersions;
        Self(
            if is_conflict { StatusCode::CONFLICT } else { StatusCode::SERVICE_UNAVAILABLE },
            refusal.cause().into(),
        )
    }
}

pub fn object(members: impl FnOnce(&mut json::Object)) -> Response {
    let mut body = Vec::new();
    json::write_object(&mut body, members);
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

/// A parameter of a query. An empty one counts as none.
pub fn parameter(query: Option<&str>, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(query?.as_bytes());
    pairs.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.into_owned())
}

pub async fn read_body(body: Body, limits: &Limits) -> Result<Vec<u8>, Failure> {
    match tokio::time::timeout(*limits.request_timeout, to_bytes(body, limits.http_body.bytes())).await {
        Ok(Ok(body)) => Ok(body.into()),
        Ok(Err(_)) => Err(Failure(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the body is cut short, or over limits.http_body".into(),
        )),
        Err(_) => {
            Err(Failure(StatusCode::REQUEST_TIMEOUT, "the body took over limits.request_timeout".into()))
        }
    }
}
