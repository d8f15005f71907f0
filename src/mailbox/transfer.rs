//! Lists a store's contents, reads a whole device, and restores a device that is copied from another store.

use bytes::Bytes;

use super::cluster::NodeId;
use super::device_record::{blank, load, load_even_if_forgotten, save};
use super::effect::Effect;
use super::key::Key;
use super::operation::{Operation, Step};
use super::records::{Broadcast, Device, Extent, Member, Subscription};
use super::request::{Answer, Contents, Page, Profile, Refusal, Selection, SleepState, SubscriptionInfo};
use super::transaction::{Error, Transaction};
use super::{audiences, enrolment, mail, pages, presence, shared_payloads, subscriptions};
use crate::model::{DeviceId, Mail, Message, MessageId, NameDigest, Services, Stripe, Urgency};

const DEVICES_PER_ANSWER: usize = 1024;

/// Lists the next page of contents. The cursor `from` is the first device id that has not been listed.
pub fn contents(tx: &Transaction, from: Option<&Bytes>) -> Result<Contents, Error> {
    let stripes = &tx.cx.stripes;
    let first = DeviceId(from.and_then(|place| place.first_chunk().copied()).unwrap_or_default());
    // A name's digest has the form of a device's id, so one cursor serves for both.
    let mut end = stripes.end.first_device();
    let mut read_ids = |kind: Key| -> Result<Vec<DeviceId>, Error> {
        let records = tx.scan_bytes(kind.devices(first, stripes.end), DEVICES_PER_ANSWER + 1);
        let ids = records.take(DEVICES_PER_ANSWER + 1).map(|record| Ok(DeviceId(record?.0.suffix())));
        let ids = ids.collect::<Result<Vec<_>, Error>>()?;
        if let Some(&next) = ids.get(DEVICES_PER_ANSWER) {
            end = Some(end.map_or(next, |end| end.min(next)));
        }
        Ok(ids)
    };
    let devices = read_ids(Key::DEVICES);
    let names = read_ids(Key::NAMES);
    let is_listed = |id: &DeviceId| end.is_none_or(|end| *id < end);
    let devices = devices?.into_iter().filter(is_listed).collect();
    let names = names?.into_iter().filter(is_listed).map(|id| NameDigest(id.0)).collect();

    let mut streams = Vec::new();
    if Some(first) == stripes.start.first_device() {
        for record in tx.scan::<Extent>(Key::EXTENTS.all(), usize::MAX) {
            let (_, Extent { stream, items, .. }) = record?;
            if items > 0 && stripes.contains(&Stripe::of_stream(stream)) {
                streams.push(stream);
            }
        }
    }
    let next = end.map(|device| device.0.to_vec().into());
    Ok(Contents { devices, names, streams, is_fanning_out: tx.cx.has_unfinished_work, next })
}

pub fn inspect(tx: &mut Transaction, device: DeviceId, page_bytes: usize) -> Result<Step, Error> {
    let record = load(tx, device)?;
    let holder = presence::holder(tx, device)?;
    let is_stored = record.is_some();
    let mut record = record.or_else(|| holder.map(|_| blank(tx))).ok_or(Refusal::Unknown)?;
    let mut stored = subscriptions::list(tx, device)?;
    stored.sort_by_key(|subscription| subscription.joined_at);
    let (mut subscriptions, mut shared) = (Vec::new(), Vec::new());
    tx.for_each(stored, |tx, Subscription { address, joined_at: since, is_shared, app }| {
        let mut apps = Vec::new();
        if is_shared {
            apps = tx.expect::<Member>(Key::MEMBERS.address(&address).device(device))?.apps;
            shared.push(subscriptions.len());
        }
        subscriptions.push(SubscriptionInfo {
            address,
            since,
            sender_key: None,
            app,
            apps,
            waiting: record.mailbox.count_for(&address),
        });
        Ok(())
    })?;
    let min_urgency = record.requested_urgency();
    let is_idle = record.min_urgency_when_active.is_some();
    record.set_min_urgency(Urgency::VeryLow, false);
    let profile = Profile {
        is_stored,
        enrolment: record.enrolment,
        naming: record.naming.take(),
        seen_at: record.seen_at,
        node: holder.and_then(|(_, name)| name).map(str::to_owned),
        page: pages::page(tx, device, &record.mailbox, Selection::of(Services(u8::MAX), page_bytes))?,
        wake: record.wake,
        sleep_state: record.sleep_state,
        min_urgency,
        is_idle,
        subscriptions,
        waiting: record.mailbox.waiting(),
        // The urgencies of dropped mail are not known until it is removed.
        waiting_by_urgency: record.mailbox.by_urgency.map(|count| count.min(record.mailbox.waiting())),
    };
    find_sender_keys(tx, profile.into(), &shared)
}

/// Fills in the sender's key for those of the `unknown` subscriptions whose address is owned here.
pub fn find_sender_keys(
    tx: &mut Transaction,
    mut profile: Box<Profile>,
    unknown: &[usize],
) -> Result<Step, Error> {
    let mut elsewhere = Vec::new();
    tx.for_each(unknown, |tx, &index| {
        let info = &mut profile.subscriptions[index];
        if tx.cx.stripes.contains(&Stripe::of_address(&info.address)) {
            let audience = audiences::get(tx, &info.address)?;
            info.sender_key = Some(audience.map(|audience| audience.sender_key).unwrap_or_default());
        } else {
            elsewhere.push(index);
        }
        Ok(())
    })?;
    Ok(if elsewhere.is_empty() {
        Step::Answer(Answer::Profile(profile))
    } else {
        Step::Forward(Operation::FindSenderKeys { profile, unknown: elsewhere })
    })
}

pub fn find_mail(tx: &mut Transaction, device: DeviceId, id: MessageId) -> Result<Page, Error> {
    let mut record = load(tx, device)?.unwrap_or_default();
    record.set_min_urgency(Urgency::VeryLow, false);
    pages::page(tx, device, &record.mailbox, Selection::only(id))
}

pub fn restore(tx: &mut Transaction, device: DeviceId, profile: &Profile) -> Result<(), Error> {
    tx.cx.capacity.check()?;
    if load_even_if_forgotten(tx, device)?.is_some() {
        // This may be a retry, and the first request's `Join`s may not have reached their audiences yet.
        for info in profile.subscriptions.iter().filter(|info| info.sender_key.is_some()) {
            tx.add_effect(Effect::Barrier(info.address));
        }
        return Ok(());
    }
    let mut record = Device {
        enrolment: profile.enrolment,
        naming: profile.naming.clone(),
        seen_at: profile.seen_at,
        wake: profile.wake.clone(),
        sleep_state: profile.sleep_state,
        ..Device::default()
    };
    record.set_min_urgency(profile.min_urgency, profile.is_idle);
    for info in &profile.subscriptions {
        tx.ids().advance_past(info.since);
        subscriptions::add(tx, device, &mut record, info.clone())?;
    }
    tx.for_each(&profile.page.mail, |tx, Mail { id, message, origin }| {
        tx.ids().advance_past(*id);
        let broadcast = origin.broadcast();
        let unstored = match broadcast {
            Some(broadcast) if !shared_payloads::is_stored(tx, broadcast)? => Some(broadcast),
            _ => None,
        };
        if let Some(broadcast) = unstored {
            tx.ids().advance_past(broadcast);
            shared_payloads::store(tx, broadcast, &Broadcast::new(Message::clone(message), None))?;
        }
        mail::insert(tx, device, &mut record.mailbox, *id, message, origin.clone())?;
        if let Some(broadcast) = unstored {
            shared_payloads::release(tx, broadcast)?;
        }
        Ok(())
    })?;
    enrolment::restore_name(tx, device, &record);
    if matches!(record.sleep_state, SleepState::Waking(_)) {
        presence::set_waking_node(tx, device, Some(NodeId::NOBODY))?;
    }
    save(tx, device, &record)
}
