//! `/api/messages`: what has become of a broadcast, and its recall.

use std::sync::Arc;

use axum::extract::{Path, RawQuery, State};
use axum::http::{Method, StatusCode};
use axum::response::Response;

use super::Admin;
use super::api::{self, Failure};
use crate::protocols::trace::{NOT_KEPT, Tracer};
use crate::store::{Refusal, TraceScope};

pub async fn respond(
    State(admin): State<Arc<Admin>>,
    method: Method,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
) -> Result<Response, Failure> {
    let scope = api::parameter(query.as_deref(), "sender").map(|sender| TraceScope::of_sender(&sender));
    let (key, is_recall) = (scope.unwrap_or_default().key(&id), method == Method::DELETE);
    let (mut tracer, first) =
        Tracer::begin(key, is_recall, &query.unwrap_or_default()).map_err(Failure::bad_request)?;
    let mut next = Some(first);
    while let Some(request) = next {
        next = tracer.resume(admin.asker.ask(request).await).map_err(|refusal| match refusal {
            Refusal::Unknown => {
                Failure(StatusCode::NOT_FOUND, format!("{NOT_KEPT}; for a GCM message, add ?sender=<id>"))
            }
            refusal => refusal.into(),
        })?;
    }
    if is_recall {
        tracing::info!("an operator has recalled message {id:?}");
    }
    Ok(api::object(|body| tracer.write(body)))
}
