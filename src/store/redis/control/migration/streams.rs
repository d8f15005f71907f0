//! Copies the streams and the registry of format 1, and the items in outboxes that were on their way to a stream.
//!
//! The old keys stay until all is copied, and copying them again writes the same records.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;

use super::format1::{BUCKET_BITS, Reader};
use super::old_keys::{StepError, query};
use crate::mailbox::records::{Extent, Monitor};
use crate::mailbox::{Key, Operation, item_cost};
use crate::model::{
    Alias, Event, EventDetail, EventKind, Item, MessageId, Position, Receipt, RecordedEvent, Stream, Stripe,
    sha256,
};
use crate::store::redis::control::leases::scope_of;
use crate::store::redis::error::DamageError;
use crate::store::redis::keys::{Bucket, FIRST_BUCKET, all_buckets};
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};
use crate::store::{Namespace, Versions};

const RECORDS_PER_STEP: usize = 256;

type Monitors = BTreeMap<u32, Monitor>;

/// For each stream, the items that were in an outbox, each with that outbox's bucket and its id there.
type InTransit = BTreeMap<Stream, Vec<(Bucket, MessageId, Item)>>;

async fn import(
    client: &RetryingClient,
    owner: Stripe,
    records: impl IntoIterator<Item = (Key, impl Serialize)>,
) -> Result<(), StepError> {
    let encoded =
        records.into_iter().map(|(key, value)| postcard::to_allocvec(&value).map(|value| (key, value)));
    for records in encoded.collect::<Result<Vec<_>, _>>().map_err(|_| BAD_REPLY)?.chunks(RECORDS_PER_STEP) {
        client.node.execute(Operation::Import { owner, records: records.into() }).await?;
    }
    Ok(())
}

/// Copies one link's records. `name` is "monitors", or else a word, a space and a node's name.
pub async fn copy_namespace(client: &RetryingClient, name: &[u8]) -> Result<(), StepError> {
    let prefix = match name.iter().position(|byte| *byte == b' ') {
        Some(space) => Key::NAMESPACES.scoped_namespace(Namespace::Local, scope_of(&name[space + 1..])),
        None => Key::NAMESPACES.scoped_namespace(Namespace::Monitors, [0; 8]),
    };
    let records: Vec<([u8; 16], Vec<u8>)> =
        query(client, FIRST_BUCKET, "HGETALL", &[b"l", name], &[]).await?;
    let records = records
        .into_iter()
        .map(|(label, value)| (prefix.label(u128::from_be_bytes(label)), Bytes::from(value)));
    import(client, Stripe(0), records).await
}

/// Copies the versions, the monitors, and these streams and any others that an outbox had something for.
pub async fn copy_streams(client: &RetryingClient, streams: Vec<Stream>) -> Result<(), StepError> {
    let versions = Versions::from_iter(
        query::<Vec<(String, String)>>(client, FIRST_BUCKET, "HGETALL", &[b"versions"], &[]).await?,
    );
    if !versions.is_empty() {
        import(client, Stripe(0), [(Key::VERSIONS, versions)]).await?;
    }
    let mut monitors = Monitors::new();
    for (id, watch) in
        query::<Vec<(u32, Vec<u8>)>>(client, FIRST_BUCKET, "HGETALL", &[b"watches"], &[]).await?
    {
        let watch = postcard::from_bytes(&watch).map_err(|_| StepError::Damaged(DamageError::Monitor(id)))?;
        monitors.insert(id, Monitor { watch, has_consumer: false });
    }
    import(
        client,
        Stripe(0),
        monitors.iter().map(|(id, monitor)| (Key::MONITORS.label((*id).into()), monitor)),
    )
    .await?;

    let mut in_transit = InTransit::from_iter(streams.into_iter().map(|stream| (stream, Vec::new())));
    for bucket in all_buckets() {
        for entry in query::<Vec<Vec<u8>>>(client, bucket, "LRANGE", &[b"outbox"], &["0", "-1"]).await? {
            let read = read_outbox_entry(client, &monitors, Reader::new(entry));
            let (id, items) = read.ok_or(StepError::Damaged(DamageError::Outbox(bucket)))?;
            for (stream, item) in items {
                in_transit.entry(stream).or_default().push((bucket, id, item));
            }
        }
    }
    for (stream, in_transit) in in_transit {
        copy_stream(client, stream, in_transit).await?;
    }
    Ok(())
}

async fn copy_stream(
    client: &RetryingClient,
    stream: Stream,
    in_transit: Vec<(Bucket, MessageId, Item)>,
) -> Result<(), StepError> {
    let name = Key::of_kind(0).stream(stream).bytes()[1..].to_vec();
    let [bucket] = sha256(&[&name]);
    let counts: Vec<(String, f64)> = query(client, bucket, "HGETALL", &[b"x", &name], &[]).await?;
    let count =
        |field: &str| counts.iter().find(|(other, _)| other == field).map_or(0, |(_, count)| *count as u64);
    let end = count("end");
    let dropped = count("dropped");
    let mut extent =
        Extent { stream, start: Position::MAX, end, items: 0, floor: 0, bytes: 0, dropped, searched: 0 };

    let holders: Vec<Vec<u8>> = query(client, bucket, "SMEMBERS", &[b"h", &name], &[]).await?;
    for set in holders.iter().map(|node| [b"h", &name[..], node].concat()).chain([[b"e", &name[..]].concat()])
    {
        for first in (0..).step_by(RECORDS_PER_STEP) {
            let ranks = [first, first + RECORDS_PER_STEP - 1].map(|rank| rank.to_string());
            let stored: Vec<Vec<u8>> =
                query(client, bucket, "ZRANGE", &[&set], &[&ranks[0], &ranks[1]]).await?;
            if stored.is_empty() {
                break;
            }
            let items = stored.into_iter().map(|item| Reader::new(item).item()).collect::<Option<_>>();
            add_items(client, &mut extent, items.ok_or(StepError::Damaged(DamageError::Stream(bucket)))?)
                .await?;
        }
    }
    let undelivered =
        in_transit.into_iter().filter(|(source, id, _)| id.0 >> BUCKET_BITS > count(&source.to_string()));
    let items = (extent.end..).zip(undelivered.map(|(.., item)| item)).collect();
    add_items(client, &mut extent, items).await?;
    extent.start = extent.start.min(extent.end);
    import(client, Stripe::of_stream(stream), [(Key::EXTENTS.stream(stream), extent)]).await
}

async fn add_items(
    client: &RetryingClient,
    extent: &mut Extent,
    items: Vec<(Position, Item)>,
) -> Result<(), StepError> {
    for (position, item) in &items {
        extent.start = extent.start.min(*position);
        extent.end = extent.end.max(position + 1);
        extent.items += 1;
        extent.bytes += item_cost(item) as u64;
    }
    let records =
        items.into_iter().map(|(position, item)| (Key::ITEMS.stream(extent.stream).position(position), item));
    import(client, Stripe::of_stream(extent.stream), records).await
}

/// Returns an outbox entry's id, and an item for each stream that the entry is for.
fn read_outbox_entry(
    client: &RetryingClient,
    monitors: &Monitors,
    mut entry: Reader,
) -> Option<(MessageId, Vec<(Stream, Item)>)> {
    let id = entry.field()?.id()?;
    let settings = &client.node.settings;
    let now = client.node.now();
    let items = match &*entry.field()?.0 {
        b"receipt" => {
            let Receipt { stream, payload } = postcard::from_bytes(&entry.field()?.0).ok()?;
            vec![(stream, Item { expires_at: now.time + *settings.limits.ttl, payload })]
        }
        b"event" => {
            let label = entry.field()?.0;
            let device = entry.field()?.device()?;
            let at = entry.field()?.time()?;
            let kind = *EventKind::ALL.iter().find(|kind| kind.label().as_bytes() == label)?;
            let event = Event { device, kind, detail: read_detail(kind, entry.field()?)? };
            let recorded = RecordedEvent { at: now.calendar_at(at), event, name: None };
            let subtopic = OnceCell::new();
            let item = Item {
                expires_at: at + *settings.monitor.backlog_age,
                payload: postcard::to_allocvec(&recorded).ok()?.into(),
            };
            let wanting = monitors.iter().filter(|(_, monitor)| {
                monitor.is_recording() && monitor.watch.filter.matches(&recorded.event, &subtopic)
            });
            wanting.map(|(monitor, _)| (Stream::Monitor(*monitor), item.clone())).collect()
        }
        // Any other entry says that a member left an address. It is not needed, since audiences are rebuilt from the
        // subscriptions.
        _ => Vec::new(),
    };
    Some((id, items))
}

fn read_detail(kind: EventKind, mut text: Reader) -> Option<EventDetail> {
    Some(match kind {
        EventKind::Subscribed | EventKind::Unsubscribed => EventDetail::subscription(&text.address()?),
        EventKind::Accepted
        | EventKind::Acknowledged
        | EventKind::Replaced
        | EventKind::Expired
        | EventKind::Withdrawn
        | EventKind::Discarded => EventDetail::Message(Alias::of(&text.address()?), text.id()?),
        EventKind::WakeSent | EventKind::WakeAnswered | EventKind::WakeGivenUp => {
            EventDetail::Attempts(text.byte()?)
        }
        _ => postcard::from_bytes(&text.0).unwrap_or(EventDetail::None),
    })
}
