//! The JSON report on one device. A subscription is shown by its alias, since its address may be the token in its
//! URL.

use std::time::Duration;

use axum::response::Response;
use serde::Serialize;

use super::findings;
use super::view::DeviceView;
use crate::links::admin::api;
use crate::metrics::DeviceState;
use crate::model::{Address, Alias, DeviceId, Mail, Urgency};
use crate::protocols::LookupKey;
use crate::protocols::Service;
use crate::shard::SocketStatus;
use crate::store::{SleepState, SubscriptionInfo, touch_lag};

/// Enough of a payload to tell which message it is.
const PREVIEW_BYTES: usize = 256;

#[derive(Serialize)]
struct Report<'a> {
    id: String,
    time: u64,
    presence: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<&'a str>,
    name: Option<&'a str>,
    fleet: Option<&'a str>,
    banned: bool,
    superseded: bool,
    findings: Vec<FindingReport>,
    /// The alias of the subscription, or the id of the message, that was looked up.
    #[serde(skip_serializing_if = "Option::is_none")]
    sought: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shared_by: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    socket: Option<SocketReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    seen_at: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    seen_lag_ms: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    wake: Option<WakeReport>,
    min_urgency: &'static str,
    idle: bool,
    subscriptions: Vec<SubscriptionReport<'a>>,
    waiting: u32,
    mail: Vec<MailReport<'a>>,
}

#[derive(Serialize)]
struct FindingReport {
    code: &'static str,
    text: &'static str,
}

#[derive(Serialize)]
struct SocketReport {
    shard: usize,
    dialect: &'static str,
    state: &'static str,
    services: Vec<&'static str>,
    tls: bool,
    may_sleep: bool,
    quiet_ms: u128,
    unsent_bytes: usize,
}

#[derive(Serialize)]
struct WakeReport {
    network: String,
    address: String,
    reachable: bool,
    attempts_max: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    attempts: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_attempt_at: Option<u64>,
}

#[derive(Serialize)]
struct SubscriptionReport<'a> {
    alias: String,
    service: &'static str,
    shared: bool,
    waiting: u32,
    full: bool,
    apps: Vec<&'a str>,
}

#[derive(Serialize)]
struct MailReport<'a> {
    id: String,
    state: &'static str,
    subscription: String,
    service: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    app: Option<&'a str>,
    urgency: &'static str,
    expires_at: u64,
    collapsible: bool,
    bytes: usize,
    /// Left out if the payload is encrypted.
    #[serde(skip_serializing_if = "Option::is_none")]
    preview: Option<&'a str>,
}

/// `members` are some of the devices that share the URL that was looked up.
pub fn respond(view: &DeviceView, key: Option<&LookupKey>, members: &[DeviceId]) -> Response {
    let (profile, fleets) = (&view.profile, view.node.fleets.load());
    let is_shared = members.iter().any(|member| *member != view.device);
    api::json(&Report {
        id: view.id().to_string(),
        time: view.now.calendar.0,
        presence: view.presence(),
        node: profile.node.as_deref(),
        name: profile.naming.as_ref().map(|naming| naming.name.as_str()),
        fleet: fleets.get(profile.enrolment.fleet).map(|fleet| fleet.settings.name.as_str()),
        banned: profile.enrolment.is_banned,
        superseded: profile.enrolment.is_superseded,
        findings: findings::of(view, key)
            .into_iter()
            .map(|(code, text)| FindingReport { code, text })
            .collect(),
        sought: match key {
            Some(LookupKey::Subscription { address, .. } | LookupKey::Shared(address)) => {
                Some(alias(address))
            }
            Some(LookupKey::Message { id, .. }) => Some(id.to_string()),
            Some(LookupKey::Device(_)) | None => None,
        },
        shared_by: is_shared
            .then(|| members.iter().map(|id| uuid::Uuid::from_bytes(id.0).to_string()).collect()),
        socket: view.socket.as_ref().map(socket_report),
        seen_at: profile.is_stored.then(|| view.now.calendar_at(profile.seen_at).0),
        seen_lag_ms: profile.is_stored.then(|| seen_lag(view).as_millis()),
        wake: wake_report(view),
        min_urgency: urgency(view.min_urgency()),
        idle: profile.is_idle,
        subscriptions: profile
            .subscriptions
            .iter()
            .map(|subscription| subscription_report(view, subscription))
            .collect(),
        waiting: profile.waiting,
        mail: view.mail().map(|mail| mail_report(view, mail)).collect(),
    })
}

/// How long after `seen_at` the device may have stayed connected. The store records the moment that a device is put
/// to sleep, but otherwise updates `seen_at` only now and then.
fn seen_lag(view: &DeviceView) -> Duration {
    match view.profile.sleep_state {
        SleepState::Awake => touch_lag(*view.node.site.settings.limits.absence),
        SleepState::Asleep | SleepState::Waking(_) => Duration::ZERO,
    }
}

fn socket_report(socket: &SocketStatus) -> SocketReport {
    let open = Service::ALL.iter().filter(|service| socket.services.includes(**service));
    SocketReport {
        shard: socket.shard,
        dialect: socket.dialect.name(),
        state: DeviceState::LABELLED[socket.state as usize].1,
        services: open.map(|service| service.label()).collect(),
        tls: socket.is_tls,
        may_sleep: socket.may_sleep,
        quiet_ms: socket.quiet_for.as_millis(),
        unsent_bytes: socket.unsent_bytes,
    }
}

fn wake_report(view: &DeviceView) -> Option<WakeReport> {
    let address = view.profile.wake.as_ref()?;
    let attempts = match view.profile.sleep_state {
        SleepState::Waking(attempts) => Some(attempts),
        SleepState::Awake | SleepState::Asleep => None,
    };
    let last_attempt_at = attempts.filter(|attempts| attempts.count > 0).map(|attempts| attempts.last_at);
    Some(WakeReport {
        network: address.network.to_string(),
        address: address.target.to_string(),
        reachable: view.is_network_up() == Some(true),
        attempts_max: 1 + view.node.site.settings.wakeup.retries.len(),
        attempts: attempts.map(|attempts| attempts.count),
        last_attempt_at: last_attempt_at.map(|time| view.now.calendar_at(time).0),
    })
}

fn subscription_report<'a>(view: &DeviceView, subscription: &'a SubscriptionInfo) -> SubscriptionReport<'a> {
    SubscriptionReport {
        alias: alias(&subscription.address),
        service: service(&subscription.address),
        shared: subscription.sender_key.is_some(),
        waiting: subscription.waiting,
        full: view.is_full(subscription),
        apps: subscription.apps.iter().map(|(_, name)| name.as_str()).collect(),
    }
}

fn mail_report<'a>(view: &DeviceView, mail: &'a Mail) -> MailReport<'a> {
    let message = &mail.message;
    let is_encrypted = Service::from_id(message.address.service).is_some_and(Service::is_encrypted);
    MailReport {
        id: mail.id.to_string(),
        state: view.wait_reason(mail).label(),
        subscription: alias(&message.address),
        service: service(&message.address),
        app: mail.origin.envelope().map(|envelope| envelope.app.as_str()),
        urgency: urgency(message.urgency),
        expires_at: view.now.calendar_at(message.expires_at).0,
        collapsible: message.collapse_key.is_some(),
        bytes: message.payload.len(),
        preview: (!is_encrypted).then(|| preview(&message.payload)),
    }
}

/// Returns the start of a payload, as far as it is UTF-8.
fn preview(payload: &[u8]) -> &str {
    let start = &payload[..payload.len().min(PREVIEW_BYTES)];
    start.utf8_chunks().next().map_or("", |chunk| chunk.valid())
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
