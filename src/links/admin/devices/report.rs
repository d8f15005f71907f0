//! Writes a case as JSON. A subscription goes by its alias, since its address may be the token of its URL.

use std::time::Duration;

use axum::response::Response;

use super::case::Case;
use super::findings;
use crate::links::admin::api;
use crate::metrics::DeviceState;
use crate::model::{Address, Alias, DeviceId, Mail, Urgency};
use crate::protocols::LookupKey;
use crate::protocols::Service;
use crate::shard::SocketStatus;
use crate::store::{Holding, Rest, touch_lag};
use crate::wire::json::{self, Object};

/// Enough of a payload to tell which message it is.
const PREVIEW_BYTES: usize = 256;

/// `members` are some of those who share the URL that was looked up.
pub fn respond(case: &Case, clue: Option<&LookupKey>, members: &[DeviceId]) -> Response {
    let profile = &case.profile;
    api::object(|report| {
        report.plain("id", case.id()).number("time", case.now.calendar.0);
        report.text("presence", case.presence()).optional("node", profile.node.as_deref());
        let fleets = case.node.fleets.load();
        report.nullable("name", profile.naming.as_ref().map(|naming| naming.name.as_str()));
        report
            .nullable("fleet", fleets.get(profile.enrolment.fleet).map(|fleet| fleet.settings.name.as_str()));
        report
            .boolean("banned", profile.enrolment.is_banned)
            .boolean("superseded", profile.enrolment.is_superseded);
        report.array("findings", findings::of(case, clue), |out, (code, text)| {
            json::write_object(out, |finding| _ = finding.text("code", code).text("text", text))
        });
        match clue {
            Some(LookupKey::Subscription { address, .. } | LookupKey::Shared(address)) => {
                report.text("sought", &alias(address))
            }
            Some(LookupKey::Message { id, .. }) => report.plain("sought", id),
            _ => report,
        };
        if members.iter().any(|member| *member != case.device) {
            report
                .array("shared_by", members, |out, id| json::write_plain(out, uuid::Uuid::from_bytes(id.0)));
        }
        if let Some(socket) = &case.socket {
            report.object("socket", |object| write_socket(object, socket));
        }
        if profile.is_stored {
            report
                .number("seen_at", case.now.calendar_at(profile.seen_at).0)
                .number("seen_lag_ms", seen_lag(case).as_millis());
        }
        write_wake(report, case);
        report.text("min_urgency", urgency(case.least_wanted())).boolean("idle", profile.is_idle);
        report.array("subscriptions", &profile.subscriptions, |out, holding| {
            write_subscription(out, case, holding)
        });
        report.number("waiting", profile.waiting);
        report.array("mail", case.mail(), |out, mail| write_mail(out, case, mail));
    })
}

/// How long after `seen_at` the device may have stayed connected. The store notes the moment that one is put to
/// sleep, but otherwise only the odd sign-in and touch.
fn seen_lag(case: &Case) -> Duration {
    match case.profile.rest {
        Rest::Awake => touch_lag(*case.node.site.settings.limits.absence),
        Rest::Asleep | Rest::Waking(_) => Duration::ZERO,
    }
}

fn write_socket(object: &mut Object, socket: &SocketStatus) {
    object.number("shard", socket.shard).text("dialect", socket.dialect.name());
    object.text("state", DeviceState::LABELLED[socket.state as usize].1);
    let open = Service::ALL.iter().filter(|service| socket.services.includes(**service));
    object.array("services", open, |out, service| json::write_plain(out, service.label()));
    object.boolean("tls", socket.is_tls).boolean("may_sleep", socket.may_sleep);
    object.number("quiet_ms", socket.quiet_for.as_millis()).number("unsent_bytes", socket.unsent_bytes);
}

fn write_wake(report: &mut Object, case: &Case) {
    let Some(address) = &case.profile.wake else { return };
    report.object("wake", |wake| {
        wake.text("network", &address.network.to_string()).text("address", &address.target.to_string());
        wake.boolean("reachable", case.is_network_up() == Some(true));
        wake.number("attempts_max", 1 + case.node.site.settings.wakeup.retries.len());
        if let Rest::Waking(attempts) = case.profile.rest {
            wake.number("attempts", attempts.count);
            if attempts.count > 0 {
                wake.number("last_attempt_at", case.now.calendar_at(attempts.last_at).0);
            }
        }
    });
}

fn write_subscription(out: &mut Vec<u8>, case: &Case, holding: &Holding) {
    json::write_object(out, |object| {
        object.text("alias", &alias(&holding.address)).text("service", service(&holding.address));
        object.boolean("shared", holding.sender_key.is_some());
        object.number("waiting", holding.waiting).boolean("full", case.is_full(holding));
        object.array("apps", &holding.apps, |out, (_, name)| json::write_text(out, name));
    });
}

fn write_mail(out: &mut Vec<u8>, case: &Case, mail: &Mail) {
    let message = &mail.message;
    json::write_object(out, |object| {
        object.plain("id", mail.id).text("state", case.delay_of(mail).label());
        object.text("subscription", &alias(&message.address)).text("service", service(&message.address));
        object.optional("app", mail.origin.envelope().map(|envelope| envelope.app.as_str()));
        object
            .text("urgency", urgency(message.urgency))
            .number("expires_at", case.now.calendar_at(message.expires_at).0);
        object.boolean("collapsible", message.collapse_key.is_some()).number("bytes", message.payload.len());
        if !Service::from_id(message.address.service).is_some_and(Service::is_encrypted) {
            let start = &message.payload[..message.payload.len().min(PREVIEW_BYTES)];
            object.text("preview", start.utf8_chunks().next().map_or("", |chunk| chunk.valid()));
        }
    });
}

fn alias(address: &Address) -> String {
    hex::encode(Alias::of(address).name)
}

fn service(address: &Address) -> &'static str {
    Service::from_id(address.service).map_or("unknown", Service::label)
}

fn urgency(urgency: Urgency) -> &'static str {
    match urgency {
        Urgency::VeryLow => "very-low",
        Urgency::Low => "low",
        Urgency::Normal => "normal",
        Urgency::High => "high",
    }
}
