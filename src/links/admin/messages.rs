//! `/api/messages`: what has become of a broadcast, and its recall.

use std::sync::Arc;

use axum::extract::{Path, RawQuery, State};
use axum::http::Method;
use axum::response::Response;

use super::Admin;
use super::api;
use super::error::ApiError;
use crate::protocols::trace::Tracer;
use crate::store::{Refusal, TraceScope};
use crate::wire::json;

pub async fn respond(
    State(admin): State<Arc<Admin>>,
    method: Method,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let scope = api::parameter(query.as_deref(), "sender").map(|sender| TraceScope::of_sender(&sender));
    let (key, is_recall) = (scope.unwrap_or_default().key(&id), method == Method::DELETE);
    let (mut tracer, first) =
        Tracer::begin(key, is_recall, &query.unwrap_or_default()).map_err(ApiError::invalid)?;
    let mut next = Some(first);
    while let Some(request) = next {
        next = tracer.resume(admin.store.request(request).await).map_err(|refusal| match refusal {
            Refusal::Unknown => ApiError::UnknownMessage,
            refusal => refusal.into(),
        })?;
    }
    if is_recall {
        tracing::info!("an operator has recalled message {id:?}");
    }
    // Senders get the same JSON on the public port, so the protocol writes it.
    let mut body = Vec::new();
    json::write_object(&mut body, |members| tracer.write(members));
    Ok(api::encoded_json(body))
}
