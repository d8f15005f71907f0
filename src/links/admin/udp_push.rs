//! `POST /api/udp-push/events`.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;

use super::error::ApiError;
use super::{Admin, api};
use crate::protocols::udp_push::Event;
use crate::wire::json;

/// The `Content-Type` is ignored, so that `curl -d` works.
pub async fn submit(State(admin): State<Arc<Admin>>, body: Body) -> Result<StatusCode, ApiError> {
    let udp_push = admin.udp_push.as_ref().ok_or(ApiError::UdpPushOff)?;
    let limits = &udp_push.settings().limits;
    let event = parse(api::read_body(body, limits).await?, limits.nesting)?;
    udp_push.submit(event).await?;
    Ok(StatusCode::ACCEPTED)
}

fn parse(mut body: Vec<u8>, nesting_max: usize) -> Result<Event, ApiError> {
    let document = json::Parser::new(nesting_max).object(&mut body).ok_or(ApiError::MalformedEvent)?;
    Event::read(document.root()).map_err(ApiError::invalid)
}
