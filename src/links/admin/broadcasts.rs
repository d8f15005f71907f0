//! `/api/broadcasts`: the versions that Web Push devices can follow.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use super::Admin;
use super::api::{self, OrderedMap};
use super::error::ApiError;
use crate::store::{Answer, Request};

const NAME_BYTES_MAX: usize = 128;

pub async fn list(State(admin): State<Arc<Admin>>) -> Result<Response, ApiError> {
    respond(&admin, Request::Versions).await
}

pub async fn set(
    State(admin): State<Arc<Admin>>,
    Path(name): Path<String>,
    version: String,
) -> Result<Response, ApiError> {
    let version = version.trim();
    // Web Push lists the names that it does not know under the key "errors", so that name is reserved.
    if name == "errors" || name.len() > NAME_BYTES_MAX || !(1..=NAME_BYTES_MAX).contains(&version.len()) {
        return Err(ApiError::MalformedBroadcast { bytes_max: NAME_BYTES_MAX });
    }
    respond(&admin, Request::SetVersion { name, version: Some(version.into()) }).await
}

/// Deleting is idempotent, so only the `Rouse-Detail` header shows that a name was misspelt.
pub async fn delete(State(admin): State<Arc<Admin>>, Path(name): Path<String>) -> Result<Response, ApiError> {
    let listed = admin.store.request(Request::Versions).await?;
    let existed = matches!(listed, Answer::Versions(all) if all.iter().any(|(known, _)| *known == name));
    let done = respond(&admin, Request::SetVersion { name, version: None }).await?;
    let detail =
        if existed { "deleted" } else { "no broadcast has that name; GET /api/broadcasts lists them" };
    Ok(([("Rouse-Detail", detail)], done).into_response())
}

async fn respond(admin: &Admin, request: Request) -> Result<Response, ApiError> {
    Ok(match admin.store.request(request).await? {
        Answer::Versions(versions) => api::json(&OrderedMap::from_iter(versions)),
        _ => StatusCode::NO_CONTENT.into_response(),
    })
}
