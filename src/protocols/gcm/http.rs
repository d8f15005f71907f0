//! `POST /gcm/send` and `/fcm/send`.

use super::Handling;
use super::downstream::{Sending, Sent, direct_id};
use super::failure::{Failure, JSON_RULE};
use crate::config::Sender;
use crate::model::MessageId;
use crate::protocols::Site;
use crate::protocols::protocol::Context;
use crate::store::Reply;
use crate::wire::http::{Head, Response, Status};
use crate::wire::json::{self, Object};

const TEXT: &str = "text/plain; charset=utf-8";

/// Some libraries ignore the status, and send again unless the body has this first word.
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
        .ok_or_else(|| plain(Status::BAD_REQUEST, JSON_RULE))?;
    let (sending, request) = Sending::begin(site, sender, document.root(), None, now.time)
        .map_err(|failure| plain(Status::BAD_REQUEST, failure.description()))?;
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
    let mut senders = site.settings.gcm.senders.iter();
    senders
        .find(|sender| sender.api_key.matches(key.trim()))
        .filter(|_| scheme.trim().eq_ignore_ascii_case("key"))
}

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
                name.strip_prefix("data.").into_iter().for_each(|key| _ = data.entry(key, &value));
            }
        });
    });
    text
}

/// Takes the store's reply, if it was asked. No 200 has a `Retry-After`, on which pyfcm would send again.
pub fn respond(Pending { sending, is_form }: Pending, reply: Option<Reply>) -> Response {
    let (is_topic, is_dry_run) = (sending.is_topic, sending.is_dry_run);
    let results = match sending.finish(reply) {
        Ok(results) => results,
        Err(refusal) => return plain(Status::UNAVAILABLE, refusal.cause()).retry_later(),
    };
    let id = |sent: &Sent| if is_dry_run { "fake_message_id".into() } else { direct_id(sent.id) };
    let response = match &results[..] {
        [Ok(sent)] if is_form => {
            let canonical = sent.canonical.iter().map(|canonical| format!("\nregistration_id={canonical}"));
            Response::new(Status::OK)
                .body(TEXT, format!("id={}{}", id(sent), String::from_iter(canonical)).into_bytes())
        }
        [Err(failure)] if is_form => {
            Response::new(Status::OK).body(TEXT, format!("Error={}", failure.http_error()).into_bytes())
        }
        [result] if is_topic => Response::json(Status::OK, |body| match result {
            Ok(_) if is_dry_run => _ = body.number("message_id", -1),
            Ok(sent) => _ = body.number("message_id", sent.id.number()),
            Err(failure) => _ = body.text("error", failure.http_error()),
        }),
        _ => Response::json(Status::OK, |body| write_results(body, &results, id)),
    };
    match results.iter().find_map(|result| result.as_ref().err()) {
        Some(Failure::NoTarget) if is_form => {
            response.detail("registration_id is missing; for JSON, send Content-Type: application/json")
        }
        Some(failure) => response.detail(failure.description()),
        None => response,
    }
}

fn write_results(body: &mut Object, results: &[Result<Sent, Failure>], id: impl Fn(&Sent) -> String) {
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
                Err(failure) => fields.text("error", failure.http_error()),
            };
        })
    });
}

pub(super) fn plain(status: Status, text: &str) -> Response {
    Response::new(status)
        .body(TEXT, format!("{text}\n").into_bytes())
        .header("X-Content-Type-Options", "nosniff")
}
