//! Answers "why did this device not get its message?" with a list of findings, the most important first.

use super::view::{DeviceView, WaitReason};
use crate::metrics::DeviceState;
use crate::protocols::LookupKey;
use crate::store::SleepState;

/// A code for scripts, and a sentence or two for people.
pub type Finding = (&'static str, &'static str);

const FORGOTTEN: Finding = (
    "forgotten",
    "The server has forgotten this device: it unregistered, an operator removed it, or it stayed away for \
    limits.absence. Senders are refused until it subscribes again, which a running device may do at once. A notify \
    URL then works again; any other address is replaced by a new one.",
);
const UNSUBSCRIBED: Finding =
    ("unsubscribed", "The device has dropped this subscription, so its senders are refused.");
const NOT_A_MEMBER: Finding =
    ("unsubscribed", "This device is not subscribed to that URL, so it gets nothing that is sent there.");
const OUTDATED: Finding = (
    "outdated",
    "The device dropped this subscription and made it again. Senders are refused until they use its new address.",
);
const MESSAGE_GONE: Finding = (
    "message_gone",
    "That message is not waiting. It was acknowledged, replaced or withdrawn, it expired, or it had a TTL of 0.",
);
const NO_SUBSCRIPTIONS: Finding =
    ("no_subscriptions", "The device has no subscriptions, so nothing can be stored for it.");
const DEVICE_FULL: Finding =
    ("mailbox_full", "Its mailbox is at limits.device_messages, so it is given no new mail.");
const SUBSCRIPTION_FULL: Finding =
    ("mailbox_full", "That subscription is at limits.subscription_messages, so it is given no new mail.");
const SOME_SUBSCRIPTION_FULL: Finding = (
    "mailbox_full",
    "One of its subscriptions is at limits.subscription_messages, and is given no new mail.",
);
const SILENT: Finding = (
    "silent",
    "It has not answered a ping, so its connection is probably dead. That is closed after limits.ping_timeout.",
);
const AWAY: Finding = (
    "away",
    "It is not connected and cannot be woken. Its mail waits until it returns, or until that expires.",
);
const UNREACHABLE: Finding = (
    "unreachable",
    "It sleeps at an address that none of wakeup.networks reaches now, so it gets no wake-up.",
);
const NETWORK_DOWN: Finding =
    ("network_down", "It sleeps in a network whose proxy is down. Its wake-ups wait until that is back.");
const GIVEN_UP: Finding = (
    "wakeups_unanswered",
    "Every wake-up has been sent, and it has not come back. Its address may be stale, or a firewall may drop the \
    datagrams. New mail starts another round.",
);
const WAKING: Finding = ("waking", "It is asleep and is being woken. Its mail goes out when it reconnects.");
const NOTHING_WAITING: Finding = (
    "nothing_waiting",
    "No mail is waiting. Whatever was accepted has been acknowledged, replaced or withdrawn, has expired, or had a \
    TTL of 0. Check the answer that the sender got.",
);

const BY_WAIT_REASON: [(WaitReason, &str); 6] = [
    (WaitReason::HeldBack, "Mail is held back: the device is idle, or has asked for more urgent mail only."),
    (
        WaitReason::ServiceClosed,
        "Mail waits for a service that the device has not opened on this connection. It goes out once that is greeted.",
    ),
    (WaitReason::TooLowToWake, "Mail of low urgency wakes no device. It waits until this one next connects."),
    (WaitReason::Queued, "Mail is going out as fast as the device reads it."),
    (
        WaitReason::Unacknowledged,
        "Mail was written to its socket and is not acknowledged. If that lasts, look at the device's software, or \
        disconnect it to have the mail sent again.",
    ),
    (WaitReason::Elsewhere, "Another node holds its socket. Look it up there to see what it has been sent."),
];

pub fn of(view: &DeviceView, key: Option<&LookupKey>) -> Vec<Finding> {
    if !view.is_connected() && !view.profile.is_stored {
        return vec![FORGOTTEN];
    }
    let profile = &view.profile;
    let mut findings = Vec::from_iter(key.and_then(|key| of_key(view, key)));
    if profile.subscriptions.is_empty() {
        findings.push(NO_SUBSCRIPTIONS);
    }
    findings.extend(of_capacity(view, key));
    if view.socket.as_ref().is_some_and(|socket| socket.state == DeviceState::Silent) {
        findings.push(SILENT);
    }
    findings.extend(of_absence(view));
    for (reason, text) in BY_WAIT_REASON {
        if view.has_mail_waiting(reason) {
            findings.push((reason.label(), text));
        }
    }
    if findings.is_empty() && profile.waiting == 0 {
        findings.push(NOTHING_WAITING);
    }
    findings
}

fn of_key(view: &DeviceView, key: &LookupKey) -> Option<Finding> {
    match key {
        LookupKey::Subscription { address, since, .. } => match view.subscription(address) {
            None => Some(UNSUBSCRIBED),
            Some(current) => (current.since != *since).then_some(OUTDATED),
        },
        LookupKey::Shared(address) => view.subscription(address).is_none().then_some(NOT_A_MEMBER),
        LookupKey::Message { id, .. } => view.mail().all(|mail| mail.id != *id).then_some(MESSAGE_GONE),
        LookupKey::Device(_) => None,
    }
}

/// When one subscription is looked up, other subscriptions that are full are not reported.
fn of_capacity(view: &DeviceView, key: Option<&LookupKey>) -> Option<Finding> {
    if view.profile.waiting >= view.node.site.settings.limits.device_messages {
        return Some(DEVICE_FULL);
    }
    let is_full = |subscription| view.is_full(subscription);
    match key {
        Some(LookupKey::Subscription { address, .. } | LookupKey::Shared(address)) => {
            view.subscription(address).is_some_and(is_full).then_some(SUBSCRIPTION_FULL)
        }
        _ => view.profile.subscriptions.iter().any(is_full).then_some(SOME_SUBSCRIPTION_FULL),
    }
}

fn of_absence(view: &DeviceView) -> Option<Finding> {
    if view.is_connected() {
        return None;
    }
    let retries = view.node.site.settings.wakeup.retries.len();
    match (view.profile.sleep_state, view.is_network_up()) {
        (SleepState::Awake, _) => (view.profile.waiting > 0).then_some(AWAY),
        (_, None) => Some(UNREACHABLE),
        (_, Some(false)) => Some(NETWORK_DOWN),
        (SleepState::Waking(attempts), _) if usize::from(attempts.count) <= retries => Some(WAKING),
        // Once its wake-ups are used up, a device may be recorded as merely asleep.
        _ => view.has_mail_waiting(WaitReason::NotConnected).then_some(GIVEN_UP),
    }
}
