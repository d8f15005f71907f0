//! Answers what has become of a message, by asking each owner of its copies in turn.

use super::device_record::{load, load_even_if_forgotten};
use super::key::Key;
use super::operation::{Operation, Step};
use super::records::{BroadcastPurpose, Entry};
use super::request::{
    Answer, BucketSet, Listing, Recipients, Refusal, Status, TraceKey, TraceQuery, TraceRequest,
};
use super::transaction::{Error, Transaction};
use super::{audiences, fan_out, inventory, mail, outcomes, recall, shared_payloads};
use crate::model::{Address, DeviceId, Message, MessageId, Stripe};

/// The most members that one `TraceRequest::Waiting` examines.
const MEMBERS_PER_LIST: usize = 1024;
const MEMBERS_PER_LIST_IN_CLUSTER: usize = 256;

/// About the most mailbox entries that one `TraceRequest::Waiting` reads.
const ENTRIES_PER_LIST: usize = 4096;

/// Reads the trace, and forwards the request to the first owner that it concerns.
pub fn begin(tx: &Transaction, key: TraceKey, request: TraceRequest) -> Result<Step, Error> {
    let trace = outcomes::load_trace(tx, key)?.ok_or(Refusal::Unknown)?;
    let stripe = Stripe(0);
    let query = TraceQuery {
        request,
        trace,
        stripe,
        so_far: Status::default(),
        fan_outs: 0,
        abandoned: 0,
        is_fanning_out: false,
        is_recalled: false,
    };
    Ok(match (&query.trace.recipients, request) {
        (Recipients::Device(device, _), _) => forward(TraceQuery { stripe: device.stripe(), ..query }),
        (Recipients::Members { address, .. }, TraceRequest::Recall) => {
            forward(TraceQuery { stripe: Stripe::of_address(address), ..query })
        }
        (&Recipients::Members { buckets, .. }, TraceRequest::Waiting { from }) => {
            forward_or_answer(tx, query, buckets, from.stripe())
        }
        (&Recipients::Members { address, buckets, .. }, TraceRequest::Status) => {
            forward_or_answer(tx, query, buckets_with_counts(tx, &address, buckets), stripe)
        }
    })
}

/// The buckets that may hold counts for a broadcast whose members are in `buckets`.
fn buckets_with_counts(tx: &Transaction, address: &Address, mut buckets: BucketSet) -> BucketSet {
    if tx.cx.cluster.is_none() {
        // Counts stay at the first stripe of the owner that made them, and owners change with the number of threads.
        return BucketSet::ALL;
    }
    buckets.insert(Stripe::of_address(address).first_byte());
    buckets
}

fn forward(query: TraceQuery) -> Step {
    Step::Forward(Operation::Trace(query.into()))
}

/// Forwards to the first owner of members at or after the stripe `from`, or answers if there is none.
fn forward_or_answer(tx: &Transaction, query: TraceQuery, buckets: BucketSet, from: Stripe) -> Step {
    match (buckets.first_stripe_from(from), query.request) {
        (Some(stripe), _) => forward(TraceQuery { stripe, ..query }),
        (None, TraceRequest::Status) => answer_status(tx, &query),
        (None, _) => Step::Answer(Answer::Listing(Box::default())),
    }
}

/// Does this owner's part of a request.
pub fn step(tx: &mut Transaction, query: &TraceQuery) -> Result<Step, Error> {
    let mut next = query.clone();
    let trace = &query.trace;
    match (&trace.recipients, query.request) {
        (Recipients::Device(device, ids), TraceRequest::Recall) => mail::withdraw(tx, *device, ids)?,
        (Recipients::Device(device, ids), TraceRequest::Status) => {
            next.so_far = Status { waiting: count_waiting(tx, *device, ids)?, ..Status::default() };
            next.so_far.recipients = ids.len() as u64;
            for id in ids {
                outcomes::add_counted(tx, *id, &mut next)?;
            }
            return Ok(answer_status(tx, &next));
        }
        (&Recipients::Device(device, ref ids), TraceRequest::Waiting { from }) => {
            let waits = device >= from && trace.expires_at > tx.time() && count_waiting(tx, device, ids)? > 0;
            let listing = if waits { inventory::describe(tx, device)? } else { Listing::default() };
            return Ok(Step::Answer(Answer::Listing(listing.into())));
        }
        (&Recipients::Members { broadcast, address, buckets, .. }, TraceRequest::Recall) => {
            audiences::recall(tx, broadcast, Message::new(address, trace.expires_at, Vec::new()), buckets)?
        }
        (&Recipients::Members { broadcast, address, buckets, .. }, TraceRequest::Status) => {
            count_members(tx, broadcast, &address, &mut next)?;
            return Ok(forward_or_answer(
                tx,
                next,
                buckets_with_counts(tx, &address, buckets),
                tx.cx.stripes.end,
            ));
        }
        (&Recipients::Members { broadcast, address, buckets, .. }, TraceRequest::Waiting { from }) => {
            let first = shared_payloads::first_stripe_with_copies(tx, broadcast, query.stripe)?;
            if let Some(first) = first.and_then(Stripe::first_device)
                && trace.expires_at > tx.time()
                && !is_recalled(tx, broadcast)?
            {
                return list_waiting(tx, (broadcast, &address), first.max(from));
            }
            return Ok(forward_or_answer(tx, next, buckets, tx.cx.stripes.end));
        }
    }
    Ok(Step::Answer(Answer::Done))
}

fn count_waiting(tx: &Transaction, device: DeviceId, ids: &[MessageId]) -> Result<u64, Error> {
    let mailbox = load_even_if_forgotten(tx, device)?.unwrap_or_default().mailbox;
    let mut waiting = 0;
    for id in ids.iter().filter(|id| mailbox.may_hold(**id)) {
        // A dropped message still counts as waiting, until its removal counts it as skipped.
        waiting += u64::from(tx.get::<Entry>(Key::MAIL.device(device).id(*id))?.is_some());
    }
    Ok(waiting)
}

fn is_recalled(tx: &Transaction, broadcast: MessageId) -> Result<bool, Error> {
    Ok(shared_payloads::find(tx, broadcast)?.is_some_and(|own| own.purpose == BroadcastPurpose::Recalled))
}

fn count_members(
    tx: &Transaction,
    broadcast: MessageId,
    address: &Address,
    query: &mut TraceQuery,
) -> Result<(), Error> {
    // Fetch these records together, so that they are consistent.
    tx.require(shared_payloads::keys_in_cluster(tx, broadcast))?;
    let is_fanning_out = fan_out::is_unfinished(tx, broadcast, address)?;
    let held = shared_payloads::count_copies(tx, broadcast, is_fanning_out)?;
    outcomes::add_counted(tx, broadcast, query)?;
    query.is_fanning_out |= is_fanning_out;
    if (held > 0 || is_fanning_out) && is_recalled(tx, broadcast)? {
        query.is_recalled = true;
        query.so_far.recalled += held;
    } else {
        query.so_far.waiting += held;
    }
    Ok(())
}

fn answer_status(tx: &Transaction, query: &TraceQuery) -> Step {
    let trace = &query.trace;
    let mut status = query.so_far;
    let is_live_only = trace.expires_at == Message::LIVE_ONLY;
    match trace.recipients {
        Recipients::Members { members, buckets, .. } => {
            let is_uncounted = tx.cx.cluster.is_some() && query.fan_outs < buckets.count();
            if query.is_fanning_out || query.abandoned > 0 || is_uncounted || is_live_only {
                // Some of the members that are not counted yet may already have a copy, or have had one.
                let reached = status.recipients;
                status.recipients = reached.max(members);
                let accounted_for = status.waiting + status.expired + status.skipped + status.recalled;
                let unreached =
                    (status.recipients - reached).min(status.recipients.saturating_sub(accounted_for));
                if query.is_recalled {
                    status.recalled += unreached;
                } else {
                    status.waiting += unreached;
                }
            }
        }
        Recipients::Device(..) if is_live_only => status.waiting = status.recipients,
        Recipients::Device(..) => {}
    }
    if trace.expires_at <= tx.time() {
        status.expired += std::mem::take(&mut status.waiting);
    }
    let unacknowledged = status.waiting + status.expired + status.skipped + status.recalled;
    status.recipients = status.recipients.max(unacknowledged);
    status.acknowledged = status.recipients - unacknowledged;
    Step::Answer(Answer::Status(status.into()))
}

/// Lists the members for whom a broadcast still waits, among the next batch in one stripe, or in a cluster one bucket.
fn list_waiting(
    tx: &Transaction,
    (broadcast, address): (MessageId, &Address),
    from: DeviceId,
) -> Result<Step, Error> {
    let (end, limit) = match tx.cx.cluster {
        Some(_) => (tx.cx.stripes.end, MEMBERS_PER_LIST_IN_CLUSTER),
        None => (Stripe(from.stripe().0 + 1), MEMBERS_PER_LIST),
    };
    let members = tx.scan_bytes(Key::MEMBERS.address(address).devices(from, end), limit + 1).take(limit + 1);
    let mut members =
        members.map(|record| Ok(DeviceId(record?.0.suffix()))).collect::<Result<Vec<_>, Error>>()?;
    let next = if members.len() > limit { members.pop() } else { end.first_device() };
    tx.require(members.iter().map(|device| Key::DEVICES.device(*device)))?;

    let mut listing = Listing { devices: Vec::new(), next, read: members.len() };
    let (mut work, mut missing) = (0, Vec::new());
    for device in members {
        if work >= ENTRIES_PER_LIST {
            listing.next = Some(device);
            break;
        }
        let Some(record) = load(tx, device)? else { continue };
        match recall::find_copies(tx, device, &record.mailbox, (broadcast, address), &mut work) {
            Ok(copies) if copies.is_empty() => {}
            Ok(_) => listing.devices.push(inventory::listed(tx, device, record)?),
            Err(Error::Missing(reads)) => {
                work += record.mailbox.stored() as usize;
                missing.extend(reads);
            }
            Err(error) => return Err(error),
        }
    }
    if missing.is_empty() {
        Ok(Step::Answer(Answer::Listing(listing.into())))
    } else {
        Err(Error::Missing(missing))
    }
}
