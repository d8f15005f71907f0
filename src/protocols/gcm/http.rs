//! The HTTP interface for senders: `POST /gcm/send` and `/fcm/send`, with a JSON body or a form.

use super::Handling;
use super::downstream::{Sending, Sent, direct_id};
use super::error::{FieldError, SendError};
use crate::config::Sender;
use crate::model::MessageId;
use crate::protocols::Site;
use crate::protocols::protocol::Context;
use crate::store::Reply;
use crate::wire::http::{Head, Response, Status};
use crate::wire::json::{self, Object};

const TEXT: &str = "text/plain; charset=utf-8";

/// The body of a 401. Some libraries ignore the status, and retry unless the body starts with `Unauthorized`.
const WRONG_KEY: &str = "Unauthorized: send Authorization: key=<api_key>, with the key of one of gcm.senders";

/// What a form may set beside its target and its data.
const FORM_OPTIONS: [&str; 6] =
    ["collapse_key", "priority", "time_to_live", "delay_while_idle", "dry_run", "restricted_package_name"];

pub struct Pending {
    sending: Sending,
    is_form: bool,
}

impl Pending {
    pub fn is_multicast(&self) -> bool {
        self.sending.is_multicast()
    }
}

pub fn post(cx: &mut Context, head: &Head, body: &mut [u8]) -> Result<Handling, Response> {
    let Context { site, json, now, .. } = cx;
    let sender = authenticate(site, head)?;
    let is_form = !head.header("content-type").is_some_and(|kind| kind.to_ascii_lowercase().contains("json"));
    let mut converted = is_form.then(|| form_as_json(body));
    let document = json
        .object(converted.as_deref_mut().unwrap_or(body))
        .ok_or_else(|| plain(Status::BAD_REQUEST, &FieldError::NotJson.to_string()))?;
    let (sending, request) = Sending::begin(site, sender, document.root(), None, now.time)
        .map_err(|error| plain(Status::BAD_REQUEST, &error.to_string()))?;
    let pending = Pending { sending, is_form };
    Ok(match request {
        Some(request) => Handling::Ask(request, super::Pending::Send(pending)),
        None => Handling::Respond(respond(pending, None)),
    })
}

pub(super) fn authenticate<'a>(site: &'a Site, head: &Head) -> Result<&'a Sender, Response> {
    sender(site, head).ok_or_else(|| plain(Status::UNAUTHORIZED, WRONG_KEY).header("WWW-Authenticate", "key"))
}

fn sender<'a>(site: &'a Site, head: &Head) -> Option<&'a Sender> {
    let (scheme, key) = head.header("authorization")?.split_once('=')?;
    if !scheme.trim().eq_ignore_ascii_case("key") {
        return None;
    }
    site.settings.gcm.senders.iter().find(|sender| sender.api_key.matches(key.trim()))
}

/// Converts a form into the equivalent JSON message, so that one parser serves both.
fn form_as_json(body: &[u8]) -> Vec<u8> {
    let (fields, mut text) = (url::form_urlencoded::parse(body.trim_ascii()), Vec::new());
    json::write_object(&mut text, |message| {
        for (name, value) in fields {
            match &*name {
                "registration_id" | "to" => message.text("to", &value),
                option if FORM_OPTIONS.contains(&option) && !value.is_empty() => {
                    message.entry(option, &value)
                }
                _ => message,
            };
        }
        message.object("data", |data| {
            for (name, value) in fields {
                if let Some(key) = name.strip_prefix("data.") {
                    data.entry(key, &value);
                }
            }
        });
    });
    text
}

/// Takes the store's reply, if it was asked. A 200 never has `Retry-After`, which would make pyfcm send again.
pub fn respond(Pending { sending, is_form }: Pending, reply: Option<Reply>) -> Response {
    let (is_topic, is_dry_run) = (sending.is_topic, sending.is_dry_run);
    let results = match sending.finish(reply) {
        Ok(results) => results,
        Err(refusal) => return plain(Status::UNAVAILABLE, refusal.cause()).retry_later(),
    };
    let id = |sent: &Sent| if is_dry_run { "fake_message_id".into() } else { direct_id(sent.id) };
    let response = match &results[..] {
        [Ok(sent)] if is_form => {
            let mut text = format!("id={}", id(sent));
            if let Some(canonical) = &sent.canonical {
                text.extend(["\nregistration_id=", canonical]);
            }
            Response::new(Status::OK).body(TEXT, text.into_bytes())
        }
        [Err(error)] if is_form => {
            Response::new(Status::OK).body(TEXT, format!("Error={}", error.http_code()).into_bytes())
        }
        [result] if is_topic => Response::json(Status::OK, |body| match result {
            Ok(_) if is_dry_run => {
                body.number("message_id", -1);
            }
            Ok(sent) => {
                body.number("message_id", sent.id.number());
            }
            Err(error) => {
                body.text("error", error.http_code());
            }
        }),
        _ => Response::json(Status::OK, |body| write_results(body, &results, id)),
    };
    match results.iter().find_map(|result| result.as_ref().err()) {
        Some(SendError::NoTarget) if is_form => {
            response.detail("registration_id is missing; for JSON, send Content-Type: application/json")
        }
        Some(error) => response.detail(&error.to_string()),
        None => response,
    }
}

fn write_results(body: &mut Object, results: &[Result<Sent, SendError>], id: impl Fn(&Sent) -> String) {
    let sent = results.iter().flatten();
    body.number("multicast_id", fastrand::u64(1..MessageId::EXACT_BELOW));
    body.number("success", sent.clone().count()).number("failure", results.len() - sent.clone().count());
    body.number("canonical_ids", sent.filter(|sent| sent.canonical.is_some()).count());
    body.array("results", results, |out, result| {
        json::write_object(out, |fields| {
            match result {
                Ok(sent) => fields
                    .text("message_id", &id(sent))
                    .optional("registration_id", sent.canonical.as_deref()),
                Err(error) => fields.text("error", error.http_code()),
            };
        })
    });
}

pub(super) fn plain(status: Status, text: &str) -> Response {
    Response::new(status)
        .body(TEXT, format!("{text}\n").into_bytes())
        .header("X-Content-Type-Options", "nosniff")
}
