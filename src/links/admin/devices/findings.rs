//! Answers "why did this device not get its message?" in words, the weightiest first.

use super::case::{Case, Delay};
use crate::metrics::DeviceState;
use crate::protocols::LookupKey;
use crate::store::Rest;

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

const BY_DELAY: [(Delay, &str); 6] = [
    (Delay::HeldBack, "Mail is held back: the device is idle, or has asked for more urgent mail only."),
    (
        Delay::ServiceClosed,
        "Mail waits for a service that the device has not opened on this connection. It goes out once that is greeted.",
    ),
    (Delay::TooLowToWake, "Mail of low urgency wakes no device. It waits until this one next connects."),
    (Delay::Queued, "Mail is going out as fast as the device reads it."),
    (
        Delay::Unacknowledged,
        "Mail was written to its socket and is not acknowledged. If that lasts, look at the device's software, or \
        disconnect it to have the mail sent again.",
    ),
    (Delay::Elsewhere, "Another node holds its socket. Look it up there to see what it has been sent."),
];

pub fn of(case: &Case, clue: Option<&LookupKey>) -> Vec<Finding> {
    if !case.is_connected() && !case.profile.is_stored {
        return vec![FORGOTTEN];
    }
    let profile = &case.profile;
    let mut findings = Vec::from_iter(clue.and_then(|clue| of_clue(case, clue)));
    findings.extend(profile.subscriptions.is_empty().then_some(NO_SUBSCRIPTIONS));
    findings.extend(of_room(case, clue));
    findings
        .extend(case.socket.as_ref().filter(|socket| socket.state == DeviceState::Silent).map(|_| SILENT));
    findings.extend(of_absence(case));
    let occurs = |(delay, _): &(Delay, _)| case.has_delay(*delay);
    findings.extend(BY_DELAY.into_iter().filter(occurs).map(|(delay, text)| (delay.label(), text)));
    if findings.is_empty() && profile.waiting == 0 {
        findings.push(NOTHING_WAITING);
    }
    findings
}

fn of_clue(case: &Case, clue: &LookupKey) -> Option<Finding> {
    match clue {
        LookupKey::Subscription { address, since, .. } => match case.subscription(address) {
            None => Some(UNSUBSCRIBED),
            Some(current) => (current.since != *since).then_some(OUTDATED),
        },
        LookupKey::Shared(address) => case.subscription(address).is_none().then_some(NOT_A_MEMBER),
        LookupKey::Message { id, .. } => case.mail().all(|mail| mail.id != *id).then_some(MESSAGE_GONE),
        LookupKey::Device(_) => None,
    }
}

/// Whoever looks one subscription up is not told that it is full because another is.
fn of_room(case: &Case, clue: Option<&LookupKey>) -> Option<Finding> {
    if case.profile.waiting >= case.node.site.settings.limits.device_messages {
        return Some(DEVICE_FULL);
    }
    let is_full = |holding| case.is_full(holding);
    match clue {
        Some(LookupKey::Subscription { address, .. } | LookupKey::Shared(address)) => {
            case.subscription(address).is_some_and(is_full).then_some(SUBSCRIPTION_FULL)
        }
        _ => case.profile.subscriptions.iter().any(is_full).then_some(SOME_SUBSCRIPTION_FULL),
    }
}

fn of_absence(case: &Case) -> Option<Finding> {
    let retries = case.node.site.settings.wakeup.retries.len();
    match (case.profile.rest, case.is_network_up()) {
        _ if case.is_connected() => None,
        (Rest::Awake, _) => (case.profile.waiting > 0).then_some(AWAY),
        (_, None) => Some(UNREACHABLE),
        (_, Some(false)) => Some(NETWORK_DOWN),
        (Rest::Waking(attempts), _) if usize::from(attempts.count) <= retries => Some(WAKING),
        // A store may put a device down as just asleep once it has given up.
        _ => case.has_delay(Delay::NotConnected).then_some(GIVEN_UP),
    }
}
