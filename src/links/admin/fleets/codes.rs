//! Issues enrolment codes.

use std::collections::HashSet;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};

use crate::links::admin::Admin;
use crate::links::admin::api::{self, Failure};
use crate::model::{CodeId, NAME_RULE, NameDigest, is_name, random};
use crate::protocols::access::Code;
use crate::protocols::monitor::date;
use crate::store::FleetRequest;
use crate::wire::json::{self, Value};

const NAMES_MAX: usize = 10_000;

/// So many are in the store's queue at once, which devices use too.
const NAMES_AT_ONCE: usize = 1000;

const BODY_RULE: &str = r#"send {"name":"…"}, {"names":["…"]}, or a list of names"#;

/// The answer has the form of the request.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    One,
    InObject,
    Bare,
}

pub async fn issue(
    State(admin): State<Arc<Admin>>,
    Path(fleet): Path<String>,
    body: Body,
) -> Result<Response, Failure> {
    let (site, fleet) = (&admin.running()?.site, super::named(&admin, &fleet)?);
    let (form, names) = read_names(&api::read_body(body, &site.settings.limits).await?)?;
    let now = admin.asker.clock.now();
    let expires_at = now.time + *fleet.settings.code_ttl;
    let mut codes = Vec::with_capacity(names.len());
    for names in names.chunks(NAMES_AT_ONCE) {
        let mut replies = Vec::new();
        for name in names {
            let code = Code { fleet: fleet.id, name: NameDigest::of(name), id: CodeId(random()), expires_at };
            let request = FleetRequest::IssueCode { fleet: fleet.id, name: name.clone(), code: code.id };
            replies.push(admin.asker.submit(request.into()).await);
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

    let (expires_at, mut items) = (date(now.calendar_at(expires_at)), Vec::new());
    for (index, (name, code)) in names.iter().zip(&codes).enumerate() {
        if index > 0 {
            items.push(b',');
        }
        json::write_object(&mut items, |item| {
            _ = item.text("name", name).text("code", code).text("expires_at", &expires_at)
        });
    }
    let (start, end) = match form {
        Form::One => ("", ""),
        Form::InObject => (r#"{"codes":["#, "]}"),
        Form::Bare => ("[", "]"),
    };
    Ok(([(CONTENT_TYPE, "application/json")], [start.as_bytes(), &items, end.as_bytes()].concat())
        .into_response())
}

fn read_names(body: &[u8]) -> Result<(Form, Vec<String>), Failure> {
    // The parser takes only an object.
    let mut text = [br#"{"body":"#, body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body), b"}"].concat();
    let document = json::Parser::new(4).object(&mut text).ok_or_else(|| Failure::bad_request(BODY_RULE))?;
    let body = document.root().get("body");
    let (form, items) = match (body.get("name"), body.get("names")) {
        _ if body.is_array() => (Form::Bare, Vec::from_iter(body.items())),
        (list, none) | (none, list) if list.is_array() && none.is_absent() => {
            (Form::InObject, Vec::from_iter(list.items()))
        }
        (name, names) if !name.is_absent() && names.is_absent() => (Form::One, vec![name]),
        _ => return Err(Failure::bad_request(BODY_RULE)),
    };
    if items.len() > NAMES_MAX {
        return Err(Failure::bad_request("send 10,000 names at most at a time"));
    }
    let (mut names, mut seen) = (Vec::new(), HashSet::new());
    for (number, item) in (1..).zip(items) {
        let name =
            Value::text(if item.is_object() { item.get("name") } else { item }).filter(|name| is_name(name));
        let name = name.ok_or_else(|| {
            Failure::bad_request(format!("name {number} is no good: {NAME_RULE}, as a JSON string"))
        })?;
        if !seen.insert(name) {
            return Err(Failure::bad_request(format!(
                "name {number} repeats an earlier one; give each once"
            )));
        }
        names.push(name.to_owned());
    }
    Ok((form, names))
}
