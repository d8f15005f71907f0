//! Keeps unauthenticated clients and other sites' pages out of `/api`, and stops other sites from framing the
//! dashboard.
//!
//! Without a token the port is on loopback, where any page in the operator's browser can still reach it. Such a
//! page's request is recognized by `Sec-Fetch-Site`, by `Origin`, or after DNS rebinding by `Host`.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Admin;
use crate::wire::http::is_loopback;

/// The content security policy: only the dashboard's own files run, no string can become markup, and nothing may
/// frame it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const SECURITY_HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Middleware for every response of the admin port.
pub async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

pub async fn guard(State(admin): State<Arc<Admin>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let authorization = headers.get(AUTHORIZATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
    if admin.token.is_empty() {
        if let Some(rule) = browser_refusal(headers) {
            return (StatusCode::FORBIDDEN, rule).into_response();
        }
    } else if !admin.token.authorizes(authorization) {
        // A browser never adds a bearer token by itself, so no other site's page has it.
        let challenge = [(WWW_AUTHENTICATE, "Bearer")];
        return (StatusCode::UNAUTHORIZED, challenge, "send admin.token as a bearer token\n").into_response();
    }
    next.run(request).await
}

/// Returns why a request is refused, if it may come from another site's page. Clients other than browsers send
/// neither `Origin` nor `Sec-Fetch-Site`.
fn browser_refusal(headers: &HeaderMap) -> Option<&'static str> {
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let is_own = |origin: &HeaderValue| {
        origin.to_str().ok().and_then(|origin| origin.split_once("://")).is_some_and(|(_, site)| site == host)
    };
    if !is_loopback(host) {
        Some("use localhost as the host, or set admin.token\n")
    } else if !headers.get_all(ORIGIN).iter().all(is_own)
        // "none" means that the operator typed the address.
        || headers.get_all("sec-fetch-site").iter().any(|site| site != "same-origin" && site != "none")
    {
        Some("another site's page may not use this API; set admin.token and send that\n")
    } else {
        None
    }
}
