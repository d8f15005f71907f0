//! Restores each device from its record, its subscriptions and its mail, of which any may be lost.

use std::fs::File;
use std::iter::Peekable;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::{Rebuild, broadcasts};
use crate::mailbox::records::{Audience, Device, Entry, Member, PayloadPlace, Subscription};
use crate::mailbox::{Key, Operation};
use crate::model::{DeviceId, Mail, MessageId};
use crate::store::embedded::fault::Fault;
use crate::store::embedded::repair::report::Finding;
use crate::store::embedded::repair::staging::{Payload, Version};
use crate::store::{Holding, Page, Profile, Request};

type Record = (Key, Version);

pub fn restore_all(rebuild: &mut Rebuild) -> Result<(), Fault> {
    supply_subscriptions(rebuild)?;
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
    scan: &mut Peekable<impl Iterator<Item = Result<Record, Fault>>>,
) -> Result<Option<DeviceId>, Fault> {
    scan.next_if(Result::is_err).transpose()?;
    Ok(scan.peek().and_then(|record| Some(DeviceId(record.as_ref().ok()?.0.part(1)))))
}

/// A member of a shared address says all that its subscription does.
fn supply_subscriptions(rebuild: &mut Rebuild) -> Result<(), Fault> {
    if !rebuild.report.summary.has_unreadable {
        return Ok(());
    }
    for record in rebuild.staging.scan(Key::MEMBERS)? {
        let (key, version) = record?;
        let Some(Member { joined_at, .. }) = version.decode() else { continue };
        let (address, device) = (key.first_address(), DeviceId(key.suffix()));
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
) -> Result<(), Fault> {
    let version = rebuild.staging.version(Key::DEVICES.device(device))?;
    let mut record: Option<Device> = version.as_ref().and_then(Version::decode);
    let is_removal =
        |version: &Version| version.value.is_none() || record.as_ref().is_some_and(Device::is_forgotten);
    // What is older than the device's removal has only lost its own tombstone, or has yet to get one.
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

    // Mail that has been dropped stays in the tables until a review gets to it.
    let (stored, mut kept) = (mail.len(), Vec::new());
    for (key, version) in mail {
        let is_dropped = match version.decode::<Entry>() {
            Some(entry) => {
                record.mailbox.is_dropped(key.last_id(), &entry)
                    || has_ended(rebuild, device, key.last_id(), &entry)?
            }
            None => false,
        };
        kept.extend((!is_dropped).then_some((key, version)));
    }
    let (dropped, mail) = (stored - kept.len(), kept);
    if is_rebuilt && subscriptions.is_empty() && mail.is_empty() && dropped > 0 {
        return Ok(());
    }

    let (mut holdings, mut page) = (Vec::new(), Page::default());
    for (_, version) in &subscriptions {
        holdings.extend(holding(rebuild, device, version)?);
    }
    holdings.sort_by_key(|holding: &Holding| holding.since);
    for (key, version) in &mail {
        page.mail.extend(message(rebuild, device, key, version)?);
    }
    let found = [holdings.len(), page.mail.len()];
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
        least_wanted: record.asked_for(),
        is_idle: record.wanted_unless_idle.is_some(),
        naming: record.naming,
        wake: record.wake,
        rest: record.rest,
        subscriptions: holdings,
        page,
        ..Profile::default()
    });
    let is_restored = rebuild.target.apply(&Operation::Request(Request::Restore { device, profile }))?;

    let (saved, totals) = (if is_restored { found } else { [0, 0] }, &mut rebuild.report.summary.saved);
    totals.devices += usize::from(is_restored);
    totals.subscriptions += saved[0];
    totals.messages += saved[1];
    if is_rebuilt || saved != expected {
        let (subscriptions, messages) = (expected[0] - saved[0], expected[1] - saved[1]);
        rebuild.report.add(Finding::Device { device, is_rebuilt, subscriptions, messages });
    }
    Ok(())
}

/// Whether the message's subscription is known to have ended, which the device's record may be too damaged to say.
fn has_ended(rebuild: &Rebuild, device: DeviceId, id: MessageId, entry: &Entry) -> Result<bool, Fault> {
    let version = rebuild.staging.version(Key::SUBSCRIPTIONS.device(device).address(&entry.address))?;
    Ok(version.is_some_and(|version| {
        version.value.is_none() || version.decode().is_some_and(|later: Subscription| later.joined_at > id)
    }))
}

/// `None` if too much of it is lost.
fn holding(rebuild: &Rebuild, device: DeviceId, version: &Version) -> Result<Option<Holding>, Fault> {
    let Some(Subscription { address, joined_at: since, is_shared, app }) = version.decode() else {
        return Ok(None);
    };
    let mut holding = Holding { address, since, sender_key: None, app, apps: Vec::new(), waiting: 0 };
    if !is_shared {
        return Ok(Some(holding));
    }
    let member: Option<Member> = rebuild.staging.get(Key::MEMBERS.address(&address).device(device))?;
    let audience: Option<Audience> = rebuild.staging.get(Key::AUDIENCES.address(&address))?;
    holding.apps = member.map(|member| member.apps).unwrap_or_default();
    let sender_key = audience.map(|audience| audience.sender_key).unwrap_or_default();
    // A topic has apps, and any other shared address has a key. Without either, it could not be sent to.
    let is_usable = !holding.apps.is_empty() || !sender_key.is_empty();
    Ok(is_usable.then_some(Holding { sender_key: Some(sender_key), ..holding }))
}

/// `None` if its payload is lost.
fn message(rebuild: &Rebuild, device: DeviceId, key: &Key, version: &Version) -> Result<Option<Mail>, Fault> {
    let (id, value) = (key.last_id(), version.value.clone().unwrap_or_default());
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
