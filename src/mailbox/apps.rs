//! What is done for a registered app: mail to it, its topics, and its messages upstream.

use std::sync::Arc;

use bytes::Bytes;

use super::cleanup::{Scope, digest_start};
use super::device_record::{load, load_subscriber, save, subscription};
use super::events::note;
use super::key::Key;
use super::operation::{Effect, Upstream};
use super::records::{Device, Member};
use super::request::{App, Multicast, Refusal};
use super::transaction::{Error, Transaction};
use super::{mail, removal, subscriptions};
use crate::model::{Address, AppEnvelope, Detail, Kind, Message, MessageId, Origin};

/// Apps of one device that may follow one topic.
const FOLLOWERS_MAX: usize = 16;

fn load_registered(tx: &Transaction, app: &App) -> Result<Device, Error> {
    load_subscriber(tx, app.device, &app.address, app.since)
}

pub fn send(tx: &mut Transaction, multicast: &Multicast, app: &App) -> Result<MessageId, Error> {
    if !multicast.message.is_live_only() {
        tx.cx.room.check()?;
    }
    if multicast.is_dry_run {
        return load_registered(tx, app).map(|_| MessageId::default());
    }
    let envelope = AppEnvelope { app: app.name.clone(), broadcast: None, receipt: multicast.receipt.clone() };
    let copy = Arc::new(Message { address: app.address, ..multicast.message.for_app(app.since) });
    mail::send(tx, app.device, app.since, &copy, Origin::App(envelope.into()))
}

pub fn follow(tx: &mut Transaction, app: &App, topic: &Address) -> Result<(), Error> {
    load_registered(tx, app)?;
    subscriptions::subscribe(tx, app.device, topic, Some(Bytes::new()))?;
    let key = Key::MEMBERS.address(topic).device(app.device);
    let mut member: Member = tx.expect(key)?;
    if member.apps.iter().any(|(since, _)| *since == app.since) {
        return Ok(());
    }
    if member.apps.len() >= FOLLOWERS_MAX {
        return Err(Refusal::TooManyFollowers.into());
    }
    tx.cx.room.check_spare()?;
    member.apps.push((app.since, app.name.clone()));
    tx.put(key, &member)
}

/// It searches the mailbox once, however many topics there are.
pub fn unfollow(tx: &mut Transaction, app: &App, topics: &[Address]) -> Result<(), Error> {
    let (mut followed, mut emptied) = (Vec::new(), Vec::new());
    tx.for_each(topics, |tx, topic| {
        let key = Key::MEMBERS.address(topic).device(app.device);
        if let Some(mut member) = tx.get::<Member>(key)?
            && let Some(index) = member.apps.iter().position(|(since, _)| *since == app.since)
        {
            member.apps.remove(index);
            tx.put(key, &member)?;
            followed.push(*topic);
            if member.apps.is_empty() {
                emptied.push(subscription(tx, app.device, topic)?.ok_or(Error::Damaged)?);
            }
        }
        Ok(())
    })?;
    if followed.is_empty() {
        return Ok(());
    }
    let mut record = load(tx, app.device)?.ok_or(Error::Damaged)?;
    let with_mail = followed.iter().filter(|topic| record.mailbox.count_for(topic) > 0);
    let mut topics = Vec::from_iter(with_mail.map(digest_start));
    if !topics.is_empty() {
        topics.sort_unstable();
        let scope = Scope::Topics { app: app.name.clone(), topics };
        removal::discard(tx, app.device, &mut record.mailbox, scope, MessageId(0), &[])?;
    }
    for subscription in &emptied {
        subscriptions::remove(tx, app.device, &mut record, subscription)?;
    }
    save(tx, app.device, &record)
}

/// An id of an earlier registration leaves a later one alone.
pub fn unregister(tx: &mut Transaction, app: &App) -> Result<(), Error> {
    match load_registered(tx, app) {
        Err(Error::Refused(_)) => return Ok(()),
        record => record?,
    };
    let shared = subscriptions::list_of_service(tx, app.device, app.address.service)?
        .into_iter()
        .filter(|subscription| subscription.is_shared);
    unfollow(tx, app, &Vec::from_iter(shared.map(|subscription| subscription.address)))?;
    subscriptions::unsubscribe(tx, app.device, &app.address)
}

pub fn accept_upstream(
    tx: &mut Transaction,
    Upstream { app, stream, item, service, data, has_room }: &Upstream,
) -> Result<(), Error> {
    load_registered(tx, app)?;
    tx.cx.room.check()?;
    if !has_room {
        return Err(Refusal::StreamFull.into());
    }
    tx.cause(Effect::Upstream(*stream, item.clone()));
    note(tx, app.device, Kind::Data, || Detail::upstream(service, data))
}
