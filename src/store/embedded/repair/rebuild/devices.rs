//! Restores each device from its record, its subscriptions and its mail, any of which may be lost.

use std::fs::File;
use std::iter::Peekable;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::broadcasts;
use super::state::Rebuild;
use crate::mailbox::records::{Audience, Device, Entry, Member, PayloadPlace, Subscription};
use crate::mailbox::{Key, Operation};
use crate::model::{DeviceId, Mail, MessageId};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::repair::report::Finding;
use crate::store::embedded::repair::staging::{Payload, Version};
use crate::store::{Page, Profile, Request, SubscriptionInfo};

type Record = (Key, Version);

pub fn restore_all(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    stage_missing_subscriptions(rebuild)?;
    let mut scan = |kind| rebuild.staging.scan(kind).map(Iterator::peekable);
    let mut scans = [scan(Key::DEVICES)?, scan(Key::SUBSCRIPTIONS)?, scan(Key::MAIL)?];
    loop {
        let mut next = None;
        for scan in &mut scans {
            next = next.into_iter().chain(next_device(scan)?).min();
        }
        let Some(device) = next else { return Ok(()) };
        let [_, subscriptions, mail] = scans.each_mut().map(|scan| {
            let is_own =
                |record: &Result<Record, _>| matches!(record, Ok((key, _)) if key.part(1) == device.0);
            std::iter::from_fn(|| scan.next_if(is_own)).collect::<Result<Vec<_>, _>>()
        });
        restore(rebuild, device, subscriptions?, mail?)?;
    }
}

fn next_device(
    scan: &mut Peekable<impl Iterator<Item = Result<Record, StorageError>>>,
) -> Result<Option<DeviceId>, StorageError> {
    scan.next_if(Result::is_err).transpose()?;
    Ok(scan.peek().and_then(|record| Some(DeviceId(record.as_ref().ok()?.0.part(1)))))
}

/// Recovers lost subscriptions to shared addresses from their member records, which hold the same information.
fn stage_missing_subscriptions(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    if !rebuild.report.summary.has_unreadable {
        return Ok(());
    }
    for record in rebuild.staging.scan(Key::MEMBERS)? {
        let (key, version) = record?;
        let Some(Member { joined_at, .. }) = version.decode() else { continue };
        let address = key.first_address();
        let device = DeviceId(key.suffix());
        let value = postcard::to_allocvec(&Subscription { address, joined_at, is_shared: true, app: None })?;
        let key = Key::SUBSCRIPTIONS.device(device).address(&address);
        if rebuild
            .staging
            .version(key)?
            .is_none_or(|known| known.sequence < version.sequence && known.value.is_none())
        {
            rebuild.staging.offer(key, version.sequence, Some(&value))?;
        }
    }
    Ok(())
}

fn restore(
    rebuild: &mut Rebuild,
    device: DeviceId,
    mut subscriptions: Vec<Record>,
    mut mail: Vec<Record>,
) -> Result<(), StorageError> {
    let version = rebuild.staging.version(Key::DEVICES.device(device))?;
    let mut record: Option<Device> = version.as_ref().and_then(Version::decode);
    let is_removal =
        |version: &Version| version.value.is_none() || record.as_ref().is_some_and(Device::is_forgotten);
    // Records older than the device's removal have only lost their tombstones, or were still to be removed.
    if let Some(Version { sequence: removed_at, .. }) = version.filter(is_removal) {
        subscriptions.retain(|(_, version)| version.sequence > removed_at);
        mail.retain(|(_, version)| version.sequence > removed_at);
        if subscriptions.is_empty() && mail.is_empty() {
            return Ok(());
        }
        record = None;
    }
    let is_rebuilt = record.is_none();
    let record =
        record.unwrap_or_else(|| Device { seen_at: rebuild.target.context.now.time, ..Device::default() });

    // Dropped mail stays in the tables until a review removes it, so it is filtered out here.
    let stored = mail.len();
    let mut kept = Vec::new();
    for (key, version) in mail {
        let is_dropped = match version.decode::<Entry>() {
            Some(entry) => {
                record.mailbox.is_dropped(key.last_id(), &entry)
                    || has_ended(rebuild, device, key.last_id(), &entry)?
            }
            None => false,
        };
        if !is_dropped {
            kept.push((key, version));
        }
    }
    let dropped = stored - kept.len();
    let mail = kept;
    if is_rebuilt && subscriptions.is_empty() && mail.is_empty() && dropped > 0 {
        return Ok(());
    }

    let mut subscription_infos = Vec::new();
    let mut page = Page::default();
    for (_, version) in &subscriptions {
        if let Some(subscription_info) = subscription_info(rebuild, device, version)? {
            subscription_infos.push(subscription_info);
        }
    }
    subscription_infos.sort_by_key(|subscription_info: &SubscriptionInfo| subscription_info.since);
    for (key, version) in &mail {
        if let Some(message) = message(rebuild, device, key, version)? {
            page.mail.push(message);
        }
    }
    let found = [subscription_infos.len(), page.mail.len()];
    let expected = [
        subscriptions.len().max(record.subscriptions as usize),
        mail.len().max(
            record.mailbox.waiting().min(record.mailbox.stored().saturating_sub(dropped as u32)) as usize
        ),
    ];
    let profile = Box::new(Profile {
        is_stored: true,
        enrolment: record.enrolment,
        seen_at: record.seen_at,
        min_urgency: record.requested_urgency(),
        is_idle: record.min_urgency_when_active.is_some(),
        naming: record.naming,
        wake: record.wake,
        sleep_state: record.sleep_state,
        subscriptions: subscription_infos,
        page,
        ..Profile::default()
    });
    let is_restored = rebuild.target.apply(&Operation::Request(Request::Restore { device, profile }))?;

    let saved = if is_restored { found } else { [0, 0] };
    let totals = &mut rebuild.report.summary.saved;
    totals.devices += usize::from(is_restored);
    totals.subscriptions += saved[0];
    totals.messages += saved[1];
    if is_rebuilt || saved != expected {
        let subscriptions = expected[0] - saved[0];
        let messages = expected[1] - saved[1];
        rebuild.report.add(Finding::Device { device, is_rebuilt, subscriptions, messages });
    }
    Ok(())
}

/// Whether the message's subscription is known to have ended, which the device's record may be too damaged to say.
fn has_ended(
    rebuild: &Rebuild,
    device: DeviceId,
    id: MessageId,
    entry: &Entry,
) -> Result<bool, StorageError> {
    let version = rebuild.staging.version(Key::SUBSCRIPTIONS.device(device).address(&entry.address))?;
    Ok(version.is_some_and(|version| {
        version.value.is_none() || version.decode().is_some_and(|later: Subscription| later.joined_at > id)
    }))
}

/// Rebuilds a subscription, or returns `None` if too much of it is lost.
fn subscription_info(
    rebuild: &Rebuild,
    device: DeviceId,
    version: &Version,
) -> Result<Option<SubscriptionInfo>, StorageError> {
    let Some(Subscription { address, joined_at: since, is_shared, app }) = version.decode() else {
        return Ok(None);
    };
    let mut subscription_info =
        SubscriptionInfo { address, since, sender_key: None, app, apps: Vec::new(), waiting: 0 };
    if !is_shared {
        return Ok(Some(subscription_info));
    }
    let member: Option<Member> = rebuild.staging.get(Key::MEMBERS.address(&address).device(device))?;
    let audience: Option<Audience> = rebuild.staging.get(Key::AUDIENCES.address(&address))?;
    subscription_info.apps = member.map(|member| member.apps).unwrap_or_default();
    let sender_key = audience.map(|audience| audience.sender_key).unwrap_or_default();
    // A topic has apps, and any other shared address has a key. Without either, it could not be sent to.
    let is_usable = !subscription_info.apps.is_empty() || !sender_key.is_empty();
    Ok(is_usable.then_some(SubscriptionInfo { sender_key: Some(sender_key), ..subscription_info }))
}

/// Rebuilds a message, or returns `None` if its entry or its payload is lost.
fn message(
    rebuild: &Rebuild,
    device: DeviceId,
    key: &Key,
    version: &Version,
) -> Result<Option<Mail>, StorageError> {
    let id = key.last_id();
    let value = version.value.clone().unwrap_or_default();
    let Ok((entry, inline)) = postcard::take_from_bytes::<Entry>(&value) else { return Ok(None) };
    let payload = match entry.payload_place() {
        PayloadPlace::Inline => Some(value.slice_ref(inline)),
        PayloadPlace::Separate => {
            rebuild.staging.get(Key::PAYLOADS.device(device).id(id))?.and_then(read_payload)
        }
        PayloadPlace::Broadcast(id) => {
            broadcasts::get(rebuild, id)?.map(|broadcast| broadcast.message.payload)
        }
    };
    Ok(payload.map(|payload| Mail { id, message: entry.message(payload).into(), origin: entry.origin }))
}

fn read_payload(payload: Payload) -> Option<Bytes> {
    match payload {
        Payload::Here(bytes) => Some(bytes),
        Payload::InFile { file, bytes, checksum } => {
            let mut payload = vec![0; (bytes.end - bytes.start) as usize];
            File::open(file).ok()?.read_exact_at(&mut payload, bytes.start).ok()?;
            (xxh3_64(&payload) == checksum).then(|| payload.into())
        }
    }
}
