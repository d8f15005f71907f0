//! `POST /api/udp-push/events`.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use tokio::sync::oneshot;

use crate::config::Limits;
use crate::links::admin::Admin;
use crate::links::admin::api::{Failure, read_body};
use crate::metrics::udp_push::Refused;
use crate::protocols::udp_push::{Declined, Event};
use crate::wire::json;

pub async fn raise(State(admin): State<Arc<Admin>>, body: Body) -> Response {
    let Some(link) = &admin.udp_push else {
        return (StatusCode::NOT_FOUND, "UDP push is off; set udp_push.listen\n").into_response();
    };
    let event = match read(body, &link.settings.limits).await {
        Ok(event) => event,
        Err(failure) => return failure.into_response(),
    };
    if event.bytes() > link.settings.udp_push.event_memory.bytes() {
        link.counters.udp_push.refused[Refused::EventsFull as usize].add(1);
        let rule = "users alone is over udp_push.event_memory; split it, or raise that\n";
        return (StatusCode::PAYLOAD_TOO_LARGE, rule).into_response();
    }
    let (raiser, answer) = oneshot::channel();
    if link.raised.try_send((event, raiser)).is_err() {
        link.counters.udp_push.refused[Refused::Busy as usize].add(1);
    }
    let (status, cause) = match answer.await.unwrap_or(Err(Declined::Busy)) {
        Ok(()) => return StatusCode::ACCEPTED.into_response(),
        Err(Declined::Full) => (StatusCode::TOO_MANY_REQUESTS, "waiting events are at udp_push.event_memory"),
        Err(Declined::Busy) => {
            (StatusCode::SERVICE_UNAVAILABLE, "too many events are on their way to the store")
        }
        Err(Declined::Store(refusal)) => (StatusCode::SERVICE_UNAVAILABLE, refusal.cause()),
    };
    (status, [(RETRY_AFTER, "1")], format!("{cause}; try again later\n")).into_response()
}

/// The Content-Type is not looked at, so that `curl -d` works.
async fn read(body: Body, limits: &Limits) -> Result<Event, Failure> {
    let mut text = read_body(body, limits).await?;
    let document = json::Parser::new(limits.nesting).object(&mut text);
    document
        .ok_or_else(|| "the body must be a JSON object with folder, module, context and users".into())
        .and_then(|document| Event::from_json(document.root()))
        .map_err(|rule| Failure(StatusCode::BAD_REQUEST, rule))
}
