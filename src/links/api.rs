//! The admin port's `/api`.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Request as HttpRequest, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};

use super::admin::Admin;
use crate::store::{Answer, Refusal, Request};
use crate::wire::json;

const NAME_BYTES_MAX: usize = 128;

pub fn routes(admin: Arc<Admin>) -> Router<Arc<Admin>> {
    Router::new()
        .route("/broadcasts", get(list_broadcasts))
        .route("/broadcasts/{*name}", put(set_broadcast).delete(delete_broadcast))
        .route("/udp-push/events", post(super::udp_push::route::raise))
        .layer(middleware::from_fn_with_state(admin, guard))
}

/// Without a token the port is on loopback, where a web page in the operator's browser could still reach it.
/// Such a page cannot PUT or DELETE across origins, and one that has rebound its own name shows that in Host.
async fn guard(State(admin): State<Arc<Admin>>, request: HttpRequest, next: Next) -> Response {
    let [authorization, host] = [AUTHORIZATION, HOST].map(|name| request.headers().get(name)?.to_str().ok());
    let is_local = |host: Authority| {
        host.host() == "localhost"
            || host.host().trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    if admin.token.is_empty() {
        if !host.and_then(|host| host.parse().ok()).is_some_and(is_local) {
            return (StatusCode::FORBIDDEN, "use localhost as the host, or set admin.token\n")
                .into_response();
        }
    } else if !admin.token.authorizes(authorization) {
        let challenge = [(WWW_AUTHENTICATE, "Bearer")];
        return (StatusCode::UNAUTHORIZED, challenge, "send admin.token as a bearer token\n").into_response();
    }
    next.run(request).await
}

async fn list_broadcasts(State(admin): State<Arc<Admin>>) -> Response {
    ask(&admin, Request::Versions).await
}

async fn set_broadcast(
    State(admin): State<Arc<Admin>>,
    Path(name): Path<String>,
    version: String,
) -> Response {
    let version = version.trim();
    // "errors" is where the protocol lists the names that it does not know.
    if name == "errors" || name.len() > NAME_BYTES_MAX || !(1..=NAME_BYTES_MAX).contains(&version.len()) {
        let rule = format!(
            "the body is the version; it and the name have 1 to {NAME_BYTES_MAX} bytes, and the name is not \"errors\"\n"
        );
        return (StatusCode::BAD_REQUEST, rule).into_response();
    }
    ask(&admin, Request::SetVersion { name, version: Some(version.into()) }).await
}

async fn delete_broadcast(State(admin): State<Arc<Admin>>, Path(name): Path<String>) -> Response {
    ask(&admin, Request::SetVersion { name, version: None }).await
}

async fn ask(admin: &Admin, request: Request) -> Response {
    match admin.asker.ask(request).await {
        Ok(Answer::Versions(versions)) => {
            let mut body = Vec::new();
            json::write_object(&mut body, |all| {
                versions.iter().for_each(|(name, version)| _ = all.entry(name, version))
            });
            ([(CONTENT_TYPE, "application/json")], body).into_response()
        }
        Ok(_) => StatusCode::NO_CONTENT.into_response(),
        Err(refusal) => {
            let status = if refusal == Refusal::TooManyVersions {
                StatusCode::CONFLICT
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            };
            (status, format!("{}\n", refusal.cause())).into_response()
        }
    }
}
