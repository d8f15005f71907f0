//! Hands each operation to its rule.

use std::sync::Arc;

use super::cluster::Serial;
use super::effect::Effect;
use super::key::Key;
use super::operation::{Operation, Step};
use super::request::{Answer, FleetRequest, Holder, NameCredential, Refusal, Request};
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use super::{
    apps, audiences, census, claims, counts, devices, enrolment, fan_out, inventory, mail, monitors, names,
    namespaces, outcomes, presence, sleep, streams, subscriptions, traces, transfer, versions,
};
use crate::model::{CloseReason, Origin, Position, Stripe};

/// Runs an operation and applies its effects, as far as they concern the transaction's stripes.
pub fn apply(tx: &mut Transaction, operation: &Operation) -> Result<Step, Error> {
    let mut outcome = operate(tx, operation);
    while let Ok(Step::Forward(next)) = &outcome
        && next.stripe().is_some_and(|stripe| tx.cx.stripes.contains(&stripe))
    {
        outcome = operate(tx, next);
    }
    if let Ok(_) | Err(Error::Refused(_)) = outcome {
        let own = tx.cx.stripes.clone();
        let effects = tx.take_effects();
        tx.for_each(effects, |tx, effect| {
            if effect.concerns(&own) {
                apply_effect(tx, &effect)?;
            }
            if effect.concerns(&(Stripe(0)..own.start)) || effect.concerns(&(own.end..Stripe::END)) {
                tx.add_effect(effect);
            }
            Ok(())
        })?;
    }
    outcome
}

fn operate(tx: &mut Transaction, operation: &Operation) -> Result<Step, Error> {
    match operation {
        Operation::Request(request) => return serve(tx, request),
        &Operation::Deliver { device, since, ref message } => {
            match mail::send(tx, device, since, message, Origin::Direct) {
                Err(Error::Refused(Refusal::Unknown)) => {
                    return Ok(Step::Forward(Operation::Republish {
                        device,
                        since,
                        message: message.clone(),
                    }));
                }
                Err(error) => return Err(error),
                Ok(_) => {}
            }
        }
        Operation::Republish { device, since, message } => {
            return audiences::publish(tx, message, Some((*device, *since)));
        }
        Operation::SendToApp { multicast, index } => {
            return Ok(Step::Answer(Answer::Added(apps::send(tx, multicast, &multicast.apps[*index])?)));
        }
        Operation::AcceptUpstream { upstream, has_room } => apps::accept_upstream(tx, upstream, *has_room)?,
        Operation::ForApps { device, task } => {
            return apps::for_each_of_sender(tx, *device, task).map(Step::Answer);
        }
        Operation::Trace(query) => return traces::step(tx, query),
        Operation::SweepExpiredRecords(stripe, from) => counts::sweep(tx, *stripe, *from)?,
        Operation::ListMembers { address, limit, found, buckets, from } => {
            return audiences::list_members(tx, *address, *limit, found.clone(), *buckets, *from);
        }
        Operation::FindSenderKeys { profile, unknown } => {
            return transfer::find_sender_keys(tx, profile.clone(), unknown);
        }
        Operation::Apply { effects, .. } => {
            tx.for_each_undamaged(effects, |tx, effect| apply_effect(tx, effect))?;
        }
        Operation::FanOut(id) => fan_out::step(tx, *id)?,
        Operation::Review { device, resumes_wake } => devices::review(tx, *device, *resumes_wake)?,
        Operation::GiveUp { device, attempts } => sleep::give_up(tx, *device, *attempts)?,
        Operation::Sweep(stream) => streams::sweep(tx, *stream)?,
        Operation::LateSignIn { device, came_at } => devices::sign_in_late(tx, *device, *came_at)?,
        Operation::Receive { source, effects, .. } => receive(tx, *source, effects)?,
        Operation::NextFanOut { address, .. } => fan_out::next_step(tx, *address)?,
        Operation::ReleaseDeadConsumers => monitors::release_dead_consumers(tx)?,
        Operation::Import { records, .. } => {
            for (key, value) in records {
                tx.put_bytes(*key, value);
            }
        }
    }
    Ok(Step::Answer(Answer::Done))
}

/// Applies those of an outbox's effects that have not been applied here before.
fn receive(tx: &mut Transaction, source: u8, effects: &[(Serial, Arc<Effect>)]) -> Result<(), Error> {
    let received: Serial = tx.get(Key::received_from(source))?.unwrap_or_default();
    let new = &effects[effects.partition_point(|(serial, _)| *serial <= received)..];
    let Some((last, _)) = new.last() else { return Ok(()) };
    tx.for_each(new, |tx, (_, effect)| apply_effect(tx, effect))?;
    tx.put(Key::received_from(source), last)
}

/// An effect is never refused, and has no further effects.
fn apply_effect(tx: &mut Transaction, effect: &Effect) -> Result<(), Error> {
    match effect {
        Effect::Join { address, device, joined_at, sender_key, fleet } => {
            audiences::join(tx, address, *device, *joined_at, *fleet, sender_key)
        }
        Effect::Leave { address, device, joined_at, fleet } => {
            audiences::leave(tx, address, *device, *joined_at, *fleet)
        }
        Effect::Barrier(_) => Ok(()),
        Effect::Broadcast { id, broadcast, buckets, members } => {
            fan_out::start(tx, *id, broadcast, *buckets, *members)
        }
        Effect::Upstream(stream, item) => streams::append(tx, *stream, item),
        Effect::Receipt(receipt) => match streams::append_receipt(tx, receipt) {
            Err(Error::Refused(_)) => Ok(()),
            outcome => outcome,
        },
        Effect::Event { monitor, item } => streams::add_event(tx, *monitor, item),
        Effect::Clear(stream) => streams::trim(tx, *stream, Position::MAX),
        Effect::FannedOut(address, reached) => audiences::end_fan_out(tx, address, reached.as_ref()),
        Effect::ChangeFleet { address, from, to } => audiences::change_fleet(tx, address, *from, *to),
        Effect::Name { name, fleet, device, change } => names::change(tx, *name, *fleet, *device, change),
        Effect::IndexName { name, device, fleet } => names::index(tx, name, *device, *fleet),
        Effect::Supersede(device) => enrolment::supersede(tx, *device),
        Effect::Trace(key, trace) => outcomes::store_trace(tx, *key, trace),
    }
}

fn serve(tx: &mut Transaction, request: &Request) -> Result<Step, Error> {
    let done = |()| Answer::Done;
    let answer = match request {
        Request::Find { devices } => return devices::find(tx, devices),
        Request::SignIn { device, wake, selection, ends_idleness } => {
            devices::sign_in(tx, *device, wake, *selection, *ends_idleness).map(Answer::Page)
        }
        Request::Fetch { device, selection } => devices::fetch(tx, *device, *selection).map(Answer::Page),
        Request::Touch { device } => devices::touch(tx, *device).map(done),
        Request::RecordEvent { event } => devices::record_event(tx, event).map(done),
        Request::HoldBelow { device, urgency } => devices::change_min_urgency(tx, *device, |record| {
            record.set_min_urgency(*urgency, record.min_urgency_when_active.is_some())
        }),
        Request::Idle { device, is_idle } => devices::change_min_urgency(tx, *device, |record| {
            record.set_min_urgency(record.requested_urgency(), *is_idle)
        }),
        Request::Forget { device } => devices::forget(tx, *device).map(done),
        Request::Unregister { device } => devices::unregister(tx, *device).map(done),
        Request::DropService { device, service } => devices::drop_service(tx, *device, *service).map(done),
        Request::Leave { device } => presence::leave(tx, *device).map(done),
        Request::Disconnect { device } => {
            presence::disconnect(tx, *device, CloseReason::Disconnected).map(done)
        }

        Request::Send { device, since, message } => {
            mail::send(tx, *device, *since, message, Origin::Direct).map(Answer::Added)
        }
        Request::Ack { device, ids } => mail::acknowledge(tx, *device, ids).map(done),
        Request::Withdraw { device, id } => mail::withdraw(tx, *device, &[*id]).map(done),

        Request::Sleep { device } => sleep::sleep(tx, *device).map(done),
        Request::Wake { device } => sleep::wake(tx, *device).map(done),
        Request::ClaimWake { device, counts } => sleep::claim_wake(tx, *device, *counts).map(done),
        Request::CountWake { device, attempts } => sleep::count_wake(tx, *device, *attempts).map(done),

        Request::Subscribe { device, address, sender_key } => {
            subscriptions::subscribe(tx, *device, address, sender_key.clone(), None).map(Answer::Added)
        }
        Request::Register { device, address, app } => {
            subscriptions::subscribe(tx, *device, address, None, Some(app)).map(Answer::Added)
        }
        Request::Unsubscribe { device, address } => {
            subscriptions::unsubscribe(tx, *device, address).map(done)
        }
        Request::Subscriptions { device } => {
            Ok(Answer::Addresses(subscriptions::list(tx, *device)?.iter().map(|one| one.address).collect()))
        }

        Request::Publish { message } => return audiences::publish(tx, message, None),
        Request::PublishToTopic(topic_message) => {
            audiences::publish_to_topic(tx, topic_message).map(Answer::Added)
        }
        Request::SenderKey { address } => {
            Ok(Answer::SenderKey(audiences::get(tx, address)?.ok_or(Refusal::Unknown)?.sender_key))
        }
        &Request::Members { address, limit } => {
            let buckets = audiences::get(tx, &address)?.map(|audience| audience.buckets).unwrap_or_default();
            return Ok(audiences::find_more_members(address, limit, Vec::new(), buckets, Stripe(0)));
        }

        // The store must split a multicast with `Operation::split` before it gets here.
        Request::Multicast(_) => Err(Refusal::Unavailable.into()),
        Request::Follow { app, topic } => apps::follow(tx, app, topic).map(done),
        Request::Unfollow { app, topic } => apps::unfollow(tx, app, &[*topic]).map(done),
        Request::UnregisterApp { app } => apps::unregister(tx, app).map(done),
        Request::Upstream(upstream) => {
            streams::check_store(tx, upstream.stream)?;
            let has_room = streams::has_room(tx, upstream.stream, tx.cx.settings.limits.upstream_messages)?;
            return Ok(Step::Forward(Operation::AcceptUpstream { upstream: upstream.clone(), has_room }));
        }

        Request::Append { stream, item } => {
            tx.cx.capacity.check()?;
            streams::append_if_room(tx, *stream, item).map(done)
        }
        Request::AppendReceipt { receipt } => streams::append_receipt(tx, receipt).map(done),
        Request::Read { stream, from, limit } => claims::read(tx, *stream, *from, *limit).map(Answer::Items),
        Request::Remove { stream, positions } => claims::remove(tx, *stream, positions).map(done),
        Request::Release { stream, positions } => claims::release(tx, *stream, positions).map(done),
        Request::Trim { stream, before } => streams::trim(tx, *stream, *before).map(done),
        Request::Measure { stream } => streams::measure(tx, *stream).map(Answer::Backlog),

        Request::Versions => versions::load(tx).map(Answer::Versions),
        Request::SetVersion { name, version } => versions::set(tx, name, version.clone()).map(done),
        Request::Watch { monitor, watch, is_restart } => {
            monitors::set_watch(tx, *monitor, watch.as_ref(), *is_restart).map(done)
        }
        Request::ClaimMonitor { monitor, claim } => monitors::claim_monitor(tx, *monitor, *claim).map(done),
        Request::Put { namespace, label, value } => {
            namespaces::put(tx, *namespace, *label, value.as_ref()).map(done)
        }
        Request::Swap { namespace, label, old, new } => {
            namespaces::swap(tx, *namespace, *label, old, new).map(done)
        }
        Request::Scan { namespace, after } => namespaces::scan(tx, *namespace, *after).map(Answer::Records),
        Request::Metadata => Ok(Answer::Metadata(tx.cx.metadata.clone().into())),
        Request::Rotation => Ok(Answer::Rotation(tx.cx.metadata.secret.map(|secret| secret.since))),
        Request::SetMetadata { metadata, time } => {
            tx.signal(Signal::Metadata(metadata.clone(), *time));
            Ok(Answer::Done)
        }

        Request::Contents { from } => Ok(Answer::Contents(transfer::contents(tx, from.as_ref())?.into())),
        Request::Inspect { device, page_bytes } => return transfer::inspect(tx, *device, *page_bytes),
        Request::FindMail { device, id } => transfer::find_mail(tx, *device, *id).map(Answer::Page),
        Request::Restore { device, profile } => transfer::restore(tx, *device, profile).map(done),

        Request::Fleet(request) => return serve_fleet(tx, request),
        Request::Trace(key, request) => return traces::begin(tx, *key, *request),
    };
    answer.map(Step::Answer)
}

fn serve_fleet(tx: &mut Transaction, request: &FleetRequest) -> Result<Step, Error> {
    let done = |()| Answer::Done;
    let answer = match *request {
        FleetRequest::Authenticate { device } => enrolment::authenticate(tx, device),
        FleetRequest::ClaimName { fleet, ref by, device, is_new, is_member } => {
            let code = if let NameCredential::Code(_, code) = by { Some(*code) } else { None };
            let candidate = Holder { device, code, was_new: is_new };
            Ok(Answer::Claim(names::claim(tx, fleet, by, candidate, is_member)?.into()))
        }
        FleetRequest::Enrol { device, fleet, ref naming, is_new, is_replacement } => {
            enrolment::enrol(tx, device, fleet, naming.as_ref(), is_new, is_replacement)
        }
        FleetRequest::IssueCode { fleet, ref name, code } => {
            names::issue_code(tx, fleet, name, code).map(done)
        }
        FleetRequest::Ban { device, is_banned } => enrolment::ban(tx, device, is_banned).map(done),
        FleetRequest::ReadName { name } => {
            Ok(Answer::Name(names::load(tx, name)?.ok_or(Refusal::UnknownName)?.into()))
        }
        FleetRequest::RestoreName { ref record } => names::restore(tx, record).map(done),
        FleetRequest::ForName { name, ref fleets, ref task } => {
            let device = names::holder(tx, name, fleets)?;
            return Ok(Step::Forward(Operation::ForApps { device, task: task.clone() }));
        }

        FleetRequest::Census { .. } => census::read(tx).map(Answer::Census),
        FleetRequest::List { from, until, filter, limit } => {
            Ok(Answer::Listing(inventory::list(tx, from, until, filter, limit)?.into()))
        }
        FleetRequest::Describe { device } => Ok(Answer::Listing(inventory::describe(tx, device)?.into())),
        FleetRequest::Search { ref prefix, fleet, after, limit } => {
            Ok(Answer::Matches(names::search(tx, prefix, fleet, after, limit)?.into()))
        }
    };
    answer.map(Step::Answer)
}
