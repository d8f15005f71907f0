//! Starts a message's trace, and counts what becomes of its copies.
//!
//! An ack is not counted, so the usual end of a copy costs nothing. A copy has been acknowledged if it neither waits
//! nor has ended in another way.

use std::time::Duration;

use super::counts;
use super::key::Key;
use super::operation::Effect;
use super::records::Entry;
use super::request::{Recipients, Status, Trace, TraceKey, TraceName, Tracing};
use super::transaction::{Error, Transaction};
use crate::model::{DeviceId, Kind, Message, MessageId, Origin, Stripe, Timestamp};

const KEPT_AFTER_EXPIRY: Duration = Duration::from_secs(86_400);

/// Each is stored as its number.
#[derive(Clone, Copy)]
pub enum Count {
    Recipients = 0,
    Expired = 1,
    Skipped = 2,
    Recalled = 3,
    /// Of fan-outs that have ended, in a cluster.
    FanOuts = 4,
    /// Of fan-outs that stopped short, since the message had expired.
    Abandoned = 5,
}

pub fn start_trace(
    tx: &mut Transaction,
    name: TraceName,
    id: MessageId,
    message: &Message,
    recipients: Recipients,
) {
    // A store with no room still takes live-only mail, which must then add nothing to it.
    if message.is_live_only() && tx.cx.room.check_spare().is_err() {
        return;
    }
    let (expires_at, kept_until) =
        (message.expires_at, message.expires_at.max(tx.time()) + KEPT_AFTER_EXPIRY);
    let is_named = matches!(name, TraceName::Given(_));
    tx.cause(Effect::Trace(name.key(id), Trace { expires_at, kept_until, recipients, is_named }));
}

/// A sender that names its messages may use a name again, and the later trace then stands. A key that comes
/// from a new id must not be read: the operation would run again once it had been fetched, and take another id.
pub fn store_trace(tx: &mut Transaction, name: TraceKey, trace: &Trace) -> Result<(), Error> {
    let (key, stripe) = (Key::TRACES.with(&name.0), name.stripe());
    if trace.is_named
        && tx.cx.cluster.is_none()
        && let Some(earlier) = tx.get::<Trace>(key)?
    {
        counts::keep(tx, key, stripe, earlier.kept_until);
    }
    counts::keep_until(tx, key, stripe, trace.kept_until);
    tx.put(key, trace)
}

pub fn load_trace(tx: &Transaction, name: TraceKey) -> Result<Option<Trace>, Error> {
    Ok(tx.get::<Trace>(Key::TRACES.with(&name.0))?.filter(|trace| trace.kept_until > tx.time()))
}

/// Counts copies here of the message with this id. Live-only mail has no counts, since its acks are not seen.
pub fn count(
    tx: &mut Transaction,
    id: MessageId,
    expires_at: Timestamp,
    what: Count,
    copies: u64,
) -> Result<(), Error> {
    count_in(tx, tx.cx.stripes.start, (id, expires_at), what, copies)
}

fn count_in(
    tx: &mut Transaction,
    stripe: Stripe,
    (id, expires_at): (MessageId, Timestamp),
    what: Count,
    copies: u64,
) -> Result<(), Error> {
    let key = Key::OUTCOMES.id(id).stripe(stripe);
    if copies > 0 && expires_at != Message::LIVE_ONLY && counts::add(tx, key, what as u128, copies as i64)? {
        counts::keep_until(tx, key, stripe, expires_at + KEPT_AFTER_EXPIRY);
    }
    Ok(())
}

/// A waiting message has been taken out of its mailbox.
pub fn count_end(
    tx: &mut Transaction,
    device: DeviceId,
    id: MessageId,
    entry: &Entry,
    end: Kind,
) -> Result<(), Error> {
    let what = match end {
        Kind::Acknowledged => return Ok(()),
        Kind::Expired => Count::Expired,
        Kind::Withdrawn => Count::Recalled,
        _ => Count::Skipped,
    };
    if let Origin::TracedApp(_) = entry.origin {
        // This very operation has added it, and so it has no counts. To read them would never end: see `store_trace`.
        if tx.cx.cluster.is_none() && id > tx.cx.ids.last {
            let key = Key::OUTCOMES.id(id).stripe(device.stripe());
            counts::keep_until(tx, key, device.stripe(), entry.expires_at + KEPT_AFTER_EXPIRY);
            return tx.put(key, &counts::Counts::from([(what as u128, 1)]));
        }
        // Its status asks only the device's owner, which may by then start at another stripe.
        let stripe = if tx.cx.cluster.is_some() { tx.cx.stripes.start } else { device.stripe() };
        return count_in(tx, stripe, (id, entry.expires_at), what, 1);
    }
    entry.origin.broadcast().map_or(Ok(()), |id| count(tx, id, entry.expires_at, what, 1))
}

/// Adds what has been counted here.
pub fn add_counted(tx: &Transaction, id: MessageId, tracing: &mut Tracing) -> Result<(), Error> {
    let Tracing {
        so_far: Status { recipients, expired, skipped, recalled, .. }, fan_outs, abandoned, ..
    } = tracing;
    // In the order of `Count`.
    let mut totals = [recipients, expired, skipped, recalled, fan_outs, abandoned];
    for (field, count) in counts::read_own(tx, Key::OUTCOMES.id(id))? {
        if let Some(total) = totals.get_mut(field as usize) {
            **total = total.saturating_add_signed(count);
        }
    }
    Ok(())
}
