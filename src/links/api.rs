//! The admin port's `/api`.

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};

use super::admin::Admin;
use super::{devices, guard, stats};
use crate::config::Limits;
use crate::store::{Answer, Refusal, Request};
use crate::wire::json;

const NAME_BYTES_MAX: usize = 128;

pub fn routes(admin: Arc<Admin>) -> Router<Arc<Admin>> {
    Router::new()
        .route("/stats", get(stats::respond))
        .route("/lookup", post(devices::look_up))
        .route("/devices/{id}", get(devices::show).delete(devices::forget))
        .route("/devices/{id}/disconnect", post(devices::disconnect))
        .route("/broadcasts", get(list_broadcasts))
        .route("/broadcasts/{*name}", put(set_broadcast).delete(delete_broadcast))
        .route("/udp-push/events", post(super::udp_push::route::raise))
        .layer(middleware::from_fn_with_state(admin, guard::guard))
}

/// A status, and one line with the cause and the cure.
pub struct Failure(pub StatusCode, pub String);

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

async fn list_broadcasts(State(admin): State<Arc<Admin>>) -> Result<Response, Failure> {
    ask(&admin, Request::Versions).await
}

async fn set_broadcast(
    State(admin): State<Arc<Admin>>,
    Path(name): Path<String>,
    version: String,
) -> Result<Response, Failure> {
    let version = version.trim();
    // "errors" is where the protocol lists the names that it does not know.
    if name == "errors" || name.len() > NAME_BYTES_MAX || !(1..=NAME_BYTES_MAX).contains(&version.len()) {
        let rule = format!(
            "the body is the version; it and the name have 1 to {NAME_BYTES_MAX} bytes, and the name is not \"errors\""
        );
        return Err(Failure(StatusCode::BAD_REQUEST, rule));
    }
    ask(&admin, Request::SetVersion { name, version: Some(version.into()) }).await
}

async fn delete_broadcast(
    State(admin): State<Arc<Admin>>,
    Path(name): Path<String>,
) -> Result<Response, Failure> {
    ask(&admin, Request::SetVersion { name, version: None }).await
}

async fn ask(admin: &Admin, request: Request) -> Result<Response, Failure> {
    Ok(match admin.asker.ask(request).await? {
        Answer::Versions(versions) => {
            object(|all| versions.iter().for_each(|(name, version)| _ = all.entry(name, version)))
        }
        _ => StatusCode::NO_CONTENT.into_response(),
    })
}
