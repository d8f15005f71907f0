//! Subscribes devices to addresses, and unsubscribes them.

use bytes::Bytes;

use super::device_record::{load, load_or_blank, save, subscription};
use super::effect::Effect;
use super::events::emit;
use super::key::Key;
use super::records::{Device, Member, Scope, Subscription};
use super::removal::discard;
use super::request::{AppRegistration, Refusal, SubscriptionInfo};
use super::transaction::{Error, Transaction};
use crate::model::{Address, DeviceId, EventDetail, EventKind, MessageId, ServiceId};

/// Subscribes a device, unless it is subscribed already. Returns the id at which the subscription began.
pub fn subscribe(
    tx: &mut Transaction,
    device: DeviceId,
    address: &Address,
    sender_key: Option<Bytes>,
    app: Option<&AppRegistration>,
) -> Result<MessageId, Error> {
    let (mut record, _) = load_or_blank(tx, device)?;
    // A sender may still add a banned device to a topic. A topic is a shared address with an empty sender key.
    let is_topic = app.is_none() && sender_key.as_ref().is_some_and(Bytes::is_empty);
    if record.enrolment.is_superseded || !is_topic {
        record.check_access()?;
    }
    if record.subscriptions > 0
        && let Some(subscription) = subscription(tx, device, address)?
    {
        if subscription.is_shared {
            // This may be a retry, and the first request's `Join` may not have reached the audience yet.
            tx.add_effect(Effect::Barrier(*address));
        }
        let since = subscription.joined_at;
        if subscription.app.as_ref() != app {
            tx.put(
                Key::SUBSCRIPTIONS.device(device).address(address),
                &Subscription { app: app.cloned(), ..subscription },
            )?;
        }
        return Ok(since);
    }
    if record.subscriptions >= tx.cx.settings.limits.device_subscriptions {
        return Err(Refusal::TooManySubscriptions.into());
    }
    tx.cx.capacity.check_outside_reserve()?;
    let since = tx.ids().next();
    let info = SubscriptionInfo {
        address: *address,
        since,
        sender_key,
        app: app.cloned(),
        apps: Vec::new(),
        waiting: 0,
    };
    add(tx, device, &mut record, info)?;
    save(tx, device, &record)?;
    emit(tx, device, EventKind::Subscribed, || EventDetail::subscription(address))?;
    Ok(since)
}

/// Writes a new subscription's records. The caller must save the device's record.
pub fn add(
    tx: &mut Transaction,
    device: DeviceId,
    record: &mut Device,
    info: SubscriptionInfo,
) -> Result<(), Error> {
    let SubscriptionInfo { address, since: joined_at, sender_key, app, apps, .. } = info;
    let subscription = Subscription { address, joined_at, is_shared: sender_key.is_some(), app };
    record.join(&subscription);
    tx.create(Key::SUBSCRIPTIONS.device(device).address(&address), &subscription, &[])?;
    if let Some(sender_key) = sender_key {
        tx.create(Key::MEMBERS.address(&address).device(device), &Member { joined_at, apps }, &[])?;
        tx.add_effect(Effect::Join { address, device, joined_at, sender_key, fleet: record.enrolment.fleet });
    }
    Ok(())
}

pub fn unsubscribe(tx: &mut Transaction, device: DeviceId, address: &Address) -> Result<(), Error> {
    tx.require([Key::DEVICES.device(device), Key::SUBSCRIPTIONS.device(device).address(address)])?;
    let Some(subscription) = subscription(tx, device, address)? else { return Ok(()) };
    let mut record = load(tx, device)?.ok_or(Error::Damaged)?;
    if record.mailbox.count_for(address) > 0 {
        let scope = Scope::Address(*address);
        discard(tx, device, &mut record.mailbox, scope, subscription.joined_at, &[*address])?;
    }
    remove(tx, device, &mut record, &subscription)?;
    save(tx, device, &record)
}

/// Removes a subscription's records, but not its mail. The caller must save the device's record.
pub fn remove(
    tx: &mut Transaction,
    device: DeviceId,
    record: &mut Device,
    subscription: &Subscription,
) -> Result<(), Error> {
    let Subscription { address, joined_at, is_shared, .. } = *subscription;
    record.leave(subscription);
    tx.remove(Key::SUBSCRIPTIONS.device(device).address(&address));
    if is_shared {
        tx.remove(Key::MEMBERS.address(&address).device(device));
        tx.add_effect(Effect::Leave { address, device, joined_at, fleet: record.enrolment.fleet });
    }
    emit(tx, device, EventKind::Unsubscribed, || EventDetail::subscription(&address))
}

pub fn list(tx: &Transaction, device: DeviceId) -> Result<Vec<Subscription>, Error> {
    list_under(tx, Key::SUBSCRIPTIONS.device(device))
}

pub fn list_of_service(
    tx: &Transaction,
    device: DeviceId,
    service: ServiceId,
) -> Result<Vec<Subscription>, Error> {
    list_under(tx, Key::SUBSCRIPTIONS.device(device).with(&[service.0]))
}

fn list_under(tx: &Transaction, prefix: Key) -> Result<Vec<Subscription>, Error> {
    tx.scan(prefix.all(), usize::MAX).map(|record| Ok(record?.1)).collect()
}
