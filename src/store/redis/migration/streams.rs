//! Copies the streams and the registry of format 1, and what was on its way to a stream.
//!
//! The old keys stay until all is copied, and copying them again writes the same records.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;

use super::format1::{BUCKET_BITS, Reader};
use super::old_keys::{Error, query};
use crate::mailbox::records::{Extent, Monitor};
use crate::mailbox::{Key, Operation, item_cost};
use crate::model::{
    Alias, Detail, Event, Item, Kind, MessageId, Position, Receipt, Recorded, Stream, Stripe, sha256,
};
use crate::store::redis::caller::{Caller, GARBLED};
use crate::store::redis::control::scope_of;
use crate::store::redis::keys::{Bucket, FIRST, all_buckets};
use crate::store::{Namespace, Versions};

const RECORDS_PER_STEP: usize = 256;

type Monitors = BTreeMap<u32, Monitor>;

/// For each stream, the items that were in an outbox, each with that outbox's bucket and its id there.
type InTransit = BTreeMap<Stream, Vec<(Bucket, MessageId, Item)>>;

async fn import(
    caller: &Caller,
    owner: Stripe,
    records: impl IntoIterator<Item = (Key, impl Serialize)>,
) -> Result<(), Error> {
    let encoded =
        records.into_iter().map(|(key, value)| postcard::to_allocvec(&value).map(|value| (key, value)));
    for records in encoded.collect::<Result<Vec<_>, _>>().map_err(|_| GARBLED)?.chunks(RECORDS_PER_STEP) {
        caller.node.ask(Operation::Import { owner, records: records.into() }).await?;
    }
    Ok(())
}

/// `name` is "monitors", or else a word and a node's name.
pub async fn copy_namespace(caller: &Caller, name: &[u8]) -> Result<(), Error> {
    let prefix = match name.iter().position(|byte| *byte == b' ') {
        Some(space) => Key::NAMESPACES.scoped_namespace(Namespace::Local, scope_of(&name[space + 1..])),
        None => Key::NAMESPACES.scoped_namespace(Namespace::Monitors, [0; 8]),
    };
    let records: Vec<([u8; 16], Vec<u8>)> = query(caller, FIRST, "HGETALL", &[b"l", name], &[]).await?;
    let records = records
        .into_iter()
        .map(|(label, value)| (prefix.label(u128::from_be_bytes(label)), Bytes::from(value)));
    import(caller, Stripe(0), records).await
}

/// Copies the versions, the monitors, and these streams and any others that an outbox had something for.
pub async fn copy_streams(caller: &Caller, streams: Vec<Stream>) -> Result<(), Error> {
    let versions = Versions::from_iter(
        query::<Vec<(String, String)>>(caller, FIRST, "HGETALL", &[b"versions"], &[]).await?,
    );
    import(caller, Stripe(0), (!versions.is_empty()).then_some((Key::VERSIONS, versions))).await?;
    let mut monitors = Monitors::new();
    for (id, watch) in query::<Vec<(u32, Vec<u8>)>>(caller, FIRST, "HGETALL", &[b"watches"], &[]).await? {
        let watch = postcard::from_bytes(&watch).map_err(|_| Error::Damaged(format!("monitor {id}")))?;
        monitors.insert(id, Monitor { watch, is_attended: false });
    }
    import(
        caller,
        Stripe(0),
        monitors.iter().map(|(id, monitor)| (Key::MONITORS.label((*id).into()), monitor)),
    )
    .await?;

    let mut in_transit = InTransit::from_iter(streams.into_iter().map(|stream| (stream, Vec::new())));
    for bucket in all_buckets() {
        for entry in query::<Vec<Vec<u8>>>(caller, bucket, "LRANGE", &[b"outbox"], &["0", "-1"]).await? {
            let read = read_outbox_entry(caller, &monitors, Reader::new(entry));
            let (id, items) = read.ok_or_else(|| Error::Damaged(format!("the outbox of bucket {bucket}")))?;
            items
                .into_iter()
                .for_each(|(stream, item)| in_transit.entry(stream).or_default().push((bucket, id, item)));
        }
    }
    for (stream, in_transit) in in_transit {
        copy_stream(caller, stream, in_transit).await?;
    }
    Ok(())
}

async fn copy_stream(
    caller: &Caller,
    stream: Stream,
    in_transit: Vec<(Bucket, MessageId, Item)>,
) -> Result<(), Error> {
    let name = Key::of_kind(0).stream(stream).bytes()[1..].to_vec();
    let [bucket] = sha256(&[&name]);
    let counts: Vec<(String, f64)> = query(caller, bucket, "HGETALL", &[b"x", &name], &[]).await?;
    let count =
        |field: &str| counts.iter().find(|(other, _)| other == field).map_or(0, |(_, count)| *count as u64);
    let (end, dropped) = (count("end"), count("dropped"));
    let mut extent =
        Extent { stream, start: Position::MAX, end, items: 0, floor: 0, bytes: 0, dropped, searched: 0 };

    let holders: Vec<Vec<u8>> = query(caller, bucket, "SMEMBERS", &[b"h", &name], &[]).await?;
    for set in holders.iter().map(|node| [b"h", &name[..], node].concat()).chain([[b"e", &name[..]].concat()])
    {
        for first in (0..).step_by(RECORDS_PER_STEP) {
            let ranks = [first, first + RECORDS_PER_STEP - 1].map(|rank| rank.to_string());
            let stored: Vec<Vec<u8>> =
                query(caller, bucket, "ZRANGE", &[&set], &[&ranks[0], &ranks[1]]).await?;
            if stored.is_empty() {
                break;
            }
            let items = stored.into_iter().map(|item| Reader::new(item).item()).collect::<Option<_>>();
            add_items(
                caller,
                &mut extent,
                items.ok_or_else(|| Error::Damaged(format!("a stream in bucket {bucket}")))?,
            )
            .await?;
        }
    }
    let undelivered =
        in_transit.into_iter().filter(|(source, id, _)| id.0 >> BUCKET_BITS > count(&source.to_string()));
    let items = (extent.end..).zip(undelivered.map(|(.., item)| item)).collect();
    add_items(caller, &mut extent, items).await?;
    extent.start = extent.start.min(extent.end);
    import(caller, Stripe::of_stream(stream), [(Key::EXTENTS.stream(stream), extent)]).await
}

async fn add_items(caller: &Caller, extent: &mut Extent, items: Vec<(Position, Item)>) -> Result<(), Error> {
    for (position, item) in &items {
        (extent.start, extent.end) = (extent.start.min(*position), extent.end.max(position + 1));
        extent.items += 1;
        extent.bytes += item_cost(item) as u64;
    }
    let records =
        items.into_iter().map(|(position, item)| (Key::ITEMS.stream(extent.stream).position(position), item));
    import(caller, Stripe::of_stream(extent.stream), records).await
}

/// Gives its id, and an item for each stream that it is for.
fn read_outbox_entry(
    caller: &Caller,
    monitors: &Monitors,
    mut entry: Reader,
) -> Option<(MessageId, Vec<(Stream, Item)>)> {
    let (id, settings, now) = (entry.field()?.id()?, &caller.node.settings, caller.node.now());
    let items = match &*entry.field()?.0 {
        b"receipt" => {
            let Receipt { stream, payload } = postcard::from_bytes(&entry.field()?.0).ok()?;
            vec![(stream, Item { expires_at: now.time + *settings.limits.ttl, payload })]
        }
        b"event" => {
            let (label, device, at) = (entry.field()?.0, entry.field()?.device()?, entry.field()?.time()?);
            let kind = *Kind::ALL.iter().find(|kind| kind.label().as_bytes() == label)?;
            let event = Event { device, kind, detail: read_detail(kind, entry.field()?)? };
            let (recorded, subtopic) =
                (Recorded { at: now.calendar_at(at), event, name: None }, OnceCell::new());
            let item = Item {
                expires_at: at + *settings.monitor.backlog_age,
                payload: postcard::to_allocvec(&recorded).ok()?.into(),
            };
            let wanting = monitors.iter().filter(|(_, monitor)| {
                monitor.is_recording() && monitor.watch.filter.admits(&recorded.event, &subtopic)
            });
            wanting.map(|(monitor, _)| (Stream::Monitor(*monitor), item.clone())).collect()
        }
        // A member had left an address, and audiences are made anew from the subscriptions that are left.
        _ => Vec::new(),
    };
    Some((id, items))
}

fn read_detail(kind: Kind, mut text: Reader) -> Option<Detail> {
    Some(match kind {
        Kind::Subscribed | Kind::Unsubscribed => Detail::subscription(&text.address()?),
        Kind::Accepted
        | Kind::Acknowledged
        | Kind::Replaced
        | Kind::Expired
        | Kind::Withdrawn
        | Kind::Discarded => Detail::Message(Alias::of(&text.address()?), text.id()?),
        Kind::WakeSent | Kind::WakeAnswered | Kind::WakeGivenUp => Detail::Attempts(text.byte()?),
        _ => postcard::from_bytes(&text.0).unwrap_or(Detail::None),
    })
}
