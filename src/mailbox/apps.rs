//! The rules for registered apps: mail to them, the topics that they follow, and their upstream messages.

use std::sync::Arc;

use bytes::Bytes;

use super::device_record::{load, load_subscriber, save, subscription};
use super::effect::Effect;
use super::events::emit;
use super::key::Key;
use super::records::{Device, Member, Scope, digest_prefix};
use super::request::{Answer, App, AppAction, AppTask, Multicast, Recipients, Refusal, Upstream};
use super::transaction::{Error, Transaction};
use super::{mail, outcomes, quotas, removal, subscriptions};
use crate::model::{
    Address, AppEnvelope, DeviceId, EventDetail, EventKind, Item, Message, MessageId, Origin, Receipt,
};

/// How many apps of one device may follow one topic.
const FOLLOWERS_MAX: usize = 16;

fn load_registered(tx: &Transaction, app: &App) -> Result<Device, Error> {
    load_subscriber(tx, app.device, &app.address, app.since)
}

pub fn send(tx: &mut Transaction, multicast: &Multicast, app: &App) -> Result<MessageId, Error> {
    if !multicast.message.is_live_only() {
        tx.cx.capacity.check()?;
    }
    if multicast.is_dry_run {
        return load_registered(tx, app).map(|_| MessageId::default());
    }
    let (copy, origin) =
        copy_for(app, &multicast.message, multicast.receipt.clone(), multicast.trace.is_some());
    let id = mail::send(tx, app.device, app.since, &copy, origin)?;
    if let Some(trace) = multicast.trace {
        outcomes::start_trace(tx, trace, id, &copy, Recipients::Device(app.device, vec![id]));
    }
    Ok(id)
}

fn copy_for(
    app: &App,
    message: &Message,
    receipt: Option<Receipt>,
    is_traced: bool,
) -> (Arc<Message>, Origin) {
    let envelope = Box::new(AppEnvelope { app: app.name.clone(), broadcast: None, receipt });
    let copy = Arc::new(Message { address: app.address, ..message.for_app(app.since) });
    (copy, if is_traced { Origin::TracedApp(envelope) } else { Origin::App(envelope) })
}

/// Runs a sender's task for each app that the device has registered with that sender.
pub fn for_each_of_sender(tx: &mut Transaction, device: DeviceId, task: &AppTask) -> Result<Answer, Error> {
    let record =
        load(tx, device)?.filter(|record| !record.enrolment.is_superseded).ok_or(Refusal::Unknown)?;
    let mut apps = Vec::new();
    for subscription in subscriptions::list_of_service(tx, device, task.service)? {
        if let Some(app) = subscription.app.filter(|app| app.sender == task.sender) {
            apps.push(App {
                device,
                address: subscription.address,
                since: subscription.joined_at,
                name: app.name,
            });
        }
    }
    if let AppAction::Send { only: Some(only), .. } = &task.action {
        apps.retain(|app| app.name == *only);
    }
    if apps.is_empty() {
        return Err(Refusal::Unknown.into());
    }
    match &task.action {
        AppAction::Follow(topic) => tx.all_or_nothing(|tx| {
            for app in &apps {
                follow(tx, app, topic)?;
            }
            Ok(())
        })?,
        AppAction::Unfollow(topic) => {
            for app in &apps {
                unfollow(tx, app, &[*topic])?;
            }
        }
        AppAction::Send { is_dry_run: true, .. } => return Ok(Answer::Added(MessageId::default())),
        AppAction::Send { message, receipt, trace, .. } => {
            quotas::check_message(tx, record.enrolment.fleet, message, 0)?;
            let send = |tx: &mut Transaction, app: &App| {
                let receipt = receipt.as_ref().map(|(receipt, insert_name)| Receipt {
                    stream: receipt.stream,
                    payload: insert_name(&receipt.payload, &app.name),
                });
                let (copy, origin) = copy_for(app, message, receipt, trace.is_some());
                mail::accept(tx, device, load_registered(tx, app)?, &copy, origin)
            };
            let ids: Vec<_> = tx.all_or_nothing(|tx| apps.iter().map(|app| send(tx, app)).collect())?;
            quotas::charge_message(tx, record.enrolment.fleet)?;
            let first = ids[0];
            if let Some(trace) = trace {
                outcomes::start_trace(tx, *trace, first, message, Recipients::Device(device, ids));
            }
            return Ok(Answer::Added(first));
        }
    }
    Ok(Answer::Done)
}

pub fn follow(tx: &mut Transaction, app: &App, topic: &Address) -> Result<(), Error> {
    load_registered(tx, app)?;
    subscriptions::subscribe(tx, app.device, topic, Some(Bytes::new()), None)?;
    let key = Key::MEMBERS.address(topic).device(app.device);
    let mut member: Member = tx.expect(key)?;
    if member.apps.iter().any(|(since, _)| *since == app.since) {
        return Ok(());
    }
    if member.apps.len() >= FOLLOWERS_MAX {
        return Err(Refusal::TooManyFollowers.into());
    }
    tx.cx.capacity.check_outside_reserve()?;
    member.apps.push((app.since, app.name.clone()));
    tx.put(key, &member)
}

/// Removes the app from these topics, and drops its waiting mail from them. It scans the mailbox only once.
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
    let mut topics = Vec::from_iter(with_mail.map(digest_prefix));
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

/// Removes a registration with its topics and mail. A stale id leaves the app's later registration alone.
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
    Upstream { app, stream, item, add_name, service, data }: &Upstream,
    has_room: bool,
) -> Result<(), Error> {
    let record = load_registered(tx, app)?;
    record.check_access()?;
    tx.cx.capacity.check()?;
    if !has_room {
        return Err(Refusal::StreamFull.into());
    }
    let payload = record.name().map_or_else(|| item.payload.clone(), |name| add_name(&item.payload, name));
    tx.add_effect(Effect::Upstream(*stream, Item { payload, ..*item }));
    emit(tx, app.device, EventKind::Data, || EventDetail::upstream(service, data))
}
