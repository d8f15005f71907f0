//! `POST /api/fleets/{fleet}/codes`: issues enrolment codes.

use std::collections::HashSet;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::Response;
use serde::Serialize;
use serde_json::Value;

use crate::links::admin::Admin;
use crate::links::admin::api;
use crate::links::admin::error::ApiError;
use crate::links::trim_memory_soon;
use crate::model::{CodeId, NameDigest, is_name, random};
use crate::protocols::access::Code;
use crate::protocols::monitor::date;
use crate::store::FleetRequest;

const NAMES_MAX: usize = 10_000;

/// The most names that are in the store's queue at once, since devices use that queue too.
const NAMES_AT_ONCE: usize = 1000;

/// The depth of `{"names":[{"name":"…"}]}`.
const NESTING_MAX: usize = 3;

/// The shape of a request's body. The response has the same shape.
#[derive(Clone, Copy)]
enum Shape {
    /// `{"name":"…"}`
    One,
    /// `{"names":["…"]}`
    ListInObject,
    /// `["…"]`
    List,
}

#[derive(Serialize)]
struct IssuedCode<'a> {
    name: &'a str,
    code: &'a str,
    expires_at: &'a str,
}

#[derive(Serialize)]
struct CodeList<'a> {
    codes: Vec<IssuedCode<'a>>,
}

pub async fn issue(
    State(admin): State<Arc<Admin>>,
    Path(fleet): Path<String>,
    body: Body,
) -> Result<Response, ApiError> {
    let (site, fleet) = (&admin.node()?.site, super::named(&admin, &fleet)?);
    let body = api::read_body(body, &site.settings.limits).await?;
    // A batch of names and their codes takes megabytes.
    let _trim = TrimOnDrop;
    let (shape, names) = read_names(&body)?;
    let now = admin.store.clock.now();
    let expires_at = now.time + *fleet.settings.code_ttl;
    let mut codes = Vec::with_capacity(names.len());
    for names in names.chunks(NAMES_AT_ONCE) {
        let mut replies = Vec::new();
        for name in names {
            let code = Code { fleet: fleet.id, name: NameDigest::of(name), id: CodeId(random()), expires_at };
            let request = FleetRequest::IssueCode { fleet: fleet.id, name: name.clone(), code: code.id };
            replies.push(admin.store.submit(request.into()).await);
            codes.push(code.seal(&site.secrets));
        }
        for reply in replies {
            reply.await?;
        }
    }
    tracing::info!(
        "an operator has been given {} enrolment codes for the fleet {}",
        codes.len(),
        fleet.settings.name
    );

    let expires_at = &date(now.calendar_at(expires_at));
    let codes =
        Vec::from_iter(names.iter().zip(&codes).map(|(name, code)| IssuedCode { name, code, expires_at }));
    Ok(match shape {
        Shape::One => api::json(&codes.first()),
        Shape::ListInObject => api::json(&CodeList { codes }),
        Shape::List => api::json(&codes),
    })
}

/// Asks for a trim however the request ends, even if its client hangs up.
struct TrimOnDrop;

impl Drop for TrimOnDrop {
    fn drop(&mut self) {
        trim_memory_soon();
    }
}

/// Parses the body. Each item of a list is a name, or an object with a `name`.
fn read_names(body: &[u8]) -> Result<(Shape, Vec<String>), ApiError> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let body: Value = serde_json::from_slice(body).map_err(|_| ApiError::MalformedNames)?;
    if depth(&body) > NESTING_MAX {
        return Err(ApiError::MalformedNames);
    }
    let (shape, items) = match (&body, &body["name"], &body["names"]) {
        (Value::Array(items), ..) => (Shape::List, &items[..]),
        (_, Value::Array(items), Value::Null) | (_, Value::Null, Value::Array(items)) => {
            (Shape::ListInObject, &items[..])
        }
        (_, name, Value::Null) if !name.is_null() => (Shape::One, std::slice::from_ref(name)),
        _ => return Err(ApiError::MalformedNames),
    };
    if items.len() > NAMES_MAX {
        return Err(ApiError::TooManyNames);
    }
    let (mut names, mut seen) = (Vec::new(), HashSet::new());
    for (number, item) in (1..).zip(items) {
        let name = if item.is_object() { &item["name"] } else { item };
        let name = name.as_str().filter(|name| is_name(name)).ok_or(ApiError::MalformedName { number })?;
        if !seen.insert(name) {
            return Err(ApiError::RepeatedName { number });
        }
        names.push(name.to_owned());
    }
    Ok((shape, names))
}

/// Counts the levels of arrays and objects. The parser has already limited the recursion.
fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
