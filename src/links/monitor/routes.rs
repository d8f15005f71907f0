//! The monitors' web service, at `/ws` on the admin port.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{ACCEPT, ALLOW, AUTHORIZATION, CONTENT_TYPE, LOCATION, ORIGIN, WWW_AUTHENTICATE};
use axum::http::{HeaderName, Method, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::any;
use tokio::time::timeout;

use super::Monitors;
use crate::protocols::monitor::service::{self, Call, HttpError, single_field};
use crate::protocols::monitor::{Format, Properties};
use crate::store::ConsumerLocation;

const BODY_BYTES_MAX: usize = 64 << 10;

/// A response's status, optional extra header and body.
type Answer = (u16, Option<(HeaderName, String)>, Vec<u8>);

pub fn routes<S>(monitors: Arc<Monitors>) -> Router<S> {
    Router::new().route("/ws/{*resource}", any(respond)).with_state(monitors)
}

async fn respond(State(monitors): State<Arc<Monitors>>, request: Request) -> Response {
    let accept = request.headers().get(ACCEPT).and_then(|accept| accept.to_str().ok());
    let (path, format) = service::negotiate(request.uri().path(), accept);
    let path = path.to_owned();
    // This runs in its own task, so that a client that hangs up leaves no change half made.
    let outcome = tokio::spawn(async move {
        let (user, call) = read(&monitors, &path, request).await?;
        execute(&monitors, &user, call, format).await
    });
    let outcome = outcome.await.unwrap_or_else(|error| Err(HttpError(500, error.to_string())));
    let (status, header, body) = outcome.unwrap_or_else(|HttpError(status, cause)| {
        let header = match status {
            401 => Some((WWW_AUTHENTICATE, "Basic realm=\"rouse\", charset=\"UTF-8\"".into())),
            405 => Some((ALLOW, "GET, POST, PUT, DELETE".into())),
            _ => None,
        };
        (status, header, single_field(format, "error", cause))
    });
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    (status, [(CONTENT_TYPE, format.content_type())], AppendHeaders(header), body).into_response()
}

async fn read(monitors: &Monitors, path: &str, request: Request) -> Result<(String, Call), HttpError> {
    let ((head, body), settings) = (request.into_parts(), &monitors.context.settings);
    // The body is read before authentication, since closing with input unread could destroy the 401 before the
    // client reads it.
    let body = timeout(*settings.limits.request_timeout, axum::body::to_bytes(body, BODY_BYTES_MAX)).await;
    let authorization = head.headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok());
    let latest = monitors.context.latest.load_full();
    let user = service::authenticate(&latest.monitor, authorization)?;
    // A browser that remembers the password would add it to any page's POST.
    if head.method != Method::GET && head.headers.contains_key(ORIGIN) {
        return Err(HttpError(403, "a web page may not change monitors; send no Origin".into()));
    }
    let body = body.map_err(|_| HttpError(408, "the body took over limits.request_timeout".into()))?;
    let body = body
        .map_err(|_| HttpError(413, format!("the body must be whole, and {BODY_BYTES_MAX} bytes at most")))?;
    Ok((
        user.name.clone(),
        Call::read(head.method.as_str(), path, head.uri.query().unwrap_or_default(), &body)?,
    ))
}

async fn execute(
    monitors: &Arc<Monitors>,
    user: &str,
    call: Call,
    format: Format,
) -> Result<Answer, HttpError> {
    let body = match call {
        Call::Devices(query) => query.page(format, &[]),
        Call::List(id, query) => {
            let entries = match id {
                Some(id) => vec![monitors.find(user, id).await?],
                None => monitors.of_user(user).await?,
            };
            let mut rows = Vec::new();
            for entry in entries {
                let backlog = monitors.context.measure(entry.stream()).await?;
                let mut state = entry.inspect(Clone::clone);
                state.is_active |= backlog.consumer == ConsumerLocation::Elsewhere;
                let row = Properties::new(entry.id, &state, backlog);
                if query.condition.holds(&row) {
                    rows.push(row);
                }
            }
            query.page(format, &rows)
        }
        Call::Create(fields) => {
            let location = format!("Monitor/{}", monitors.create(user, &fields).await?);
            return Ok((201, Some((LOCATION, location.clone())), single_field(format, "location", location)));
        }
        Call::Update(id, fields) => {
            monitors.change(user, id, Some(&fields)).await?;
            single_field(format, "message", "1 items updated".into())
        }
        Call::Delete(id) => {
            monitors.change(user, id, None).await?;
            single_field(format, "message", "1 items deleted".into())
        }
    };
    Ok((200, None, body))
}
