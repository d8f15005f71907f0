//! Starts a message's trace, and counts what becomes of its copies.
//!
//! Acks are not counted, so the common case costs nothing. A copy has been acknowledged if it is neither waiting
//! nor counted under another outcome.

use std::time::Duration;

use super::counts;
use super::effect::Effect;
use super::key::Key;
use super::records::Entry;
use super::request::{Recipients, Status, Trace, TraceKey, TraceName, TraceQuery};
use super::transaction::{Error, Transaction};
use crate::model::{DeviceId, EventKind, Message, MessageId, Origin, Stripe, Timestamp};

const KEPT_AFTER_EXPIRY: Duration = Duration::from_secs(86_400);

/// What is counted for a message. Each variant is stored as its number.
#[derive(Clone, Copy)]
pub enum Count {
    Recipients = 0,
    Expired = 1,
    Skipped = 2,
    Recalled = 3,
    /// Fan-outs that have ended. Only a cluster counts them.
    FanOuts = 4,
    /// Fan-outs that stopped early because the message had expired.
    Abandoned = 5,
}

pub fn start_trace(
    tx: &mut Transaction,
    name: TraceName,
    id: MessageId,
    message: &Message,
    recipients: Recipients,
) {
    // A full store still accepts live-only mail, which must then store nothing.
    if message.is_live_only() && tx.cx.capacity.check_outside_reserve().is_err() {
        return;
    }
    let expires_at = message.expires_at;
    let kept_until = message.expires_at.max(tx.time()) + KEPT_AFTER_EXPIRY;
    let is_named = matches!(name, TraceName::Given(_));
    tx.add_effect(Effect::Trace(name.key(id), Trace { expires_at, kept_until, recipients, is_named }));
}

/// Stores a trace. A sender that names its messages may reuse a name, and the later trace then replaces the earlier.
///
/// A key that derives from a new id must not be read. The operation would run again after the fetch, take another
/// id, and so never finish.
pub fn store_trace(tx: &mut Transaction, name: TraceKey, trace: &Trace) -> Result<(), Error> {
    let key = Key::TRACES.with(&name.0);
    let stripe = name.stripe();
    if trace.is_named
        && tx.cx.cluster.is_none()
        && let Some(earlier) = tx.get::<Trace>(key)?
    {
        counts::cancel_expiry(tx, key, stripe, earlier.kept_until);
    }
    counts::expire_at(tx, key, stripe, trace.kept_until);
    tx.put(key, trace)
}

pub fn load_trace(tx: &Transaction, name: TraceKey) -> Result<Option<Trace>, Error> {
    Ok(tx.get::<Trace>(Key::TRACES.with(&name.0))?.filter(|trace| trace.kept_until > tx.time()))
}

/// Adds to this owner's count for the message `id`. Live-only mail has no counts, since its acks are not seen.
pub fn count(
    tx: &mut Transaction,
    id: MessageId,
    expires_at: Timestamp,
    counter: Count,
    copies: u64,
) -> Result<(), Error> {
    count_in(tx, tx.cx.stripes.start, (id, expires_at), counter, copies)
}

fn count_in(
    tx: &mut Transaction,
    stripe: Stripe,
    (id, expires_at): (MessageId, Timestamp),
    counter: Count,
    copies: u64,
) -> Result<(), Error> {
    let key = Key::OUTCOMES.id(id).stripe(stripe);
    if copies > 0 && expires_at != Message::LIVE_ONLY && counts::add(tx, key, counter as u128, copies as i64)?
    {
        counts::expire_at(tx, key, stripe, expires_at + KEPT_AFTER_EXPIRY);
    }
    Ok(())
}

/// Counts the outcome of a message that has been removed from its mailbox.
pub fn count_end(
    tx: &mut Transaction,
    device: DeviceId,
    id: MessageId,
    entry: &Entry,
    end: EventKind,
) -> Result<(), Error> {
    let counter = match end {
        EventKind::Acknowledged => return Ok(()),
        EventKind::Expired => Count::Expired,
        EventKind::Withdrawn => Count::Recalled,
        _ => Count::Skipped,
    };
    if let Origin::TracedApp(_) = entry.origin {
        // This same operation added the message, so it has no counts yet. Reading them would never finish: see
        // `store_trace`.
        if tx.cx.cluster.is_none() && id > tx.cx.ids.last {
            let key = Key::OUTCOMES.id(id).stripe(device.stripe());
            counts::expire_at(tx, key, device.stripe(), entry.expires_at + KEPT_AFTER_EXPIRY);
            return tx.put(key, &counts::Counts::from([(counter as u128, 1)]));
        }
        // A status query asks only the device's owner, whose first stripe may have changed by then.
        let stripe = if tx.cx.cluster.is_some() { tx.cx.stripes.start } else { device.stripe() };
        return count_in(tx, stripe, (id, entry.expires_at), counter, 1);
    }
    match entry.origin.broadcast() {
        Some(broadcast) => count(tx, broadcast, entry.expires_at, counter, 1),
        None => Ok(()),
    }
}

/// Adds this owner's counts for the message `id` to the query's totals.
pub fn add_counted(tx: &Transaction, id: MessageId, query: &mut TraceQuery) -> Result<(), Error> {
    let TraceQuery {
        so_far: Status { recipients, expired, skipped, recalled, .. }, fan_outs, abandoned, ..
    } = query;
    // In the order of `Count`.
    let mut totals = [recipients, expired, skipped, recalled, fan_outs, abandoned];
    for (field, count) in counts::read_own(tx, Key::OUTCOMES.id(id))? {
        if let Some(total) = totals.get_mut(field as usize) {
            **total = total.saturating_add_signed(count);
        }
    }
    Ok(())
}
