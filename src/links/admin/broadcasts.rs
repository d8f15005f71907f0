//! `/api/broadcasts`: the versions that Web Push devices can follow.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use super::Admin;
use super::api::{Failure, object};
use crate::store::{Answer, Request};

const NAME_BYTES_MAX: usize = 128;

pub async fn list(State(admin): State<Arc<Admin>>) -> Result<Response, Failure> {
    ask(&admin, Request::Versions).await
}

pub async fn set(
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

/// Deleting twice is no error, so only a header tells of a misspelt name.
pub async fn delete(State(admin): State<Arc<Admin>>, Path(name): Path<String>) -> Result<Response, Failure> {
    let listed = admin.asker.ask(Request::Versions).await?;
    let existed = matches!(listed, Answer::Versions(all) if all.iter().any(|(known, _)| *known == name));
    let done = ask(&admin, Request::SetVersion { name, version: None }).await?;
    let detail =
        if existed { "deleted" } else { "no broadcast has that name; GET /api/broadcasts lists them" };
    Ok(([("Rouse-Detail", detail)], done).into_response())
}

async fn ask(admin: &Admin, request: Request) -> Result<Response, Failure> {
    Ok(match admin.asker.ask(request).await? {
        Answer::Versions(versions) => {
            object(|all| versions.iter().for_each(|(name, version)| _ = all.entry(name, version)))
        }
        _ => StatusCode::NO_CONTENT.into_response(),
    })
}
