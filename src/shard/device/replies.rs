//! Takes the store's replies to a device's requests.

use std::time::Duration;

use super::{frames, sign_in};
use crate::metrics::Outcome;
use crate::model::CloseReason;
use crate::protocols::{Step, write_mail};
use crate::shard::context::Context;
use crate::shard::state::{Connection, Phase, WaitReason};
use crate::store::{Answer, HeldBack, Refusal, Reply};

/// How soon a page that the store could not give is requested again.
const REFETCH_AFTER: Duration = Duration::from_secs(1);

/// Ignores a reply that the device no longer waits for.
pub fn on_reply(connection: &mut Connection, cx: &mut Context, serial: u32, reply: Reply) {
    let work = connection.work();
    let is_background_sign_in = work.device.end_background_sign_in(serial);
    let reason = work.device.end_wait(serial);
    if reason.is_none() && !is_background_sign_in {
        return;
    }
    let is_signing_in = is_background_sign_in
        || matches!(reason, Some(WaitReason::Opening { .. }))
        || matches!(connection.phase, Phase::Unauthenticated(_));
    if is_signing_in && matches!(reply, Err(Refusal::Overloaded)) {
        Refusal::Overloaded.count(&cx.counters);
        return connection.close(cx, CloseReason::StoreBehind);
    }
    match (reason, &reply) {
        (Some(WaitReason::Admission(admission)), _) => {
            let decision = admission.resume(&cx.protocols.site, reply);
            sign_in::apply_decision(connection, cx, decision);
        }
        (_, Err(Refusal::AccessDenied(access_denial))) => connection.exclude(cx, *access_denial),
        (Some(reason), _) => {
            update_session(connection, cx, &reason, &reply);
            answer_device(connection, cx, reason, reply);
        }
        // With its sign-in failed, nothing would tell a long poll of new mail.
        (None, Err(_)) if connection.is_long_poll() => connection.close(cx, CloseReason::StoreUnavailable),
        (None, _) => {}
    }
}

/// Applies a reply to the device's feed, and to what is known about waking the device.
fn update_session(connection: &mut Connection, cx: &mut Context, reason: &WaitReason, reply: &Reply) {
    if let Ok(Answer::Profile(profile)) = reply {
        cx.network_by_slot.locate(cx.current.slot(), profile.wake.as_ref(), &cx.settings.wakeup.networks);
    }
    let Phase::Device(session) = &mut connection.phase else { return };
    let work = &mut connection.work.get_or_insert_default().device;
    match (reply, reason) {
        (Ok(Answer::Page(page)), _) => {
            cx.counters.messages(Outcome::Delivered).add(page.mail.len());
            if work.backfills.is_empty() {
                session.feed.on_page(page);
            } else {
                work.backfills.on_page(page);
            }
            if let WaitReason::Opening { decides_sleep: true, .. } = reason {
                let network = page.wake.as_ref().and_then(|wake| wake.route(&cx.settings.wakeup.networks));
                session.timer_state.set_may_sleep(network.is_some());
                if let Some(network) = network {
                    cx.network_by_slot.set(cx.current.slot(), network);
                }
                connection.since = cx.now.tick;
            }
        }
        (Ok(Answer::Released(held)), _) => {
            work.backfills.add(session.feed.release(session.dialect.services(), *held));
        }
        // The change may have been made all the same, and then a retry would release nothing.
        (Err(Refusal::Unavailable), WaitReason::Urgency(_)) => {
            work.backfills.add(session.feed.release(session.dialect.services(), HeldBack::ANY));
        }
        // A device stays connected while the store is away.
        (Err(refusal), WaitReason::Page) if refusal.is_store_failure() => {
            session.feed.mark_stale();
            work.refetch_at = Some(cx.now.tick + REFETCH_AFTER);
        }
        // The device has given up its wake-up address.
        (Err(Refusal::Unknown), WaitReason::Sleep | WaitReason::WakeAddress) => {
            session.timer_state.set_may_sleep(false);
        }
        _ => {}
    }
}

/// Has the protocol answer the frame that caused the request, and then writes any mail in the reply.
fn answer_device(connection: &mut Connection, cx: &mut Context, reason: WaitReason, mut reply: Reply) {
    let is_opening = matches!(reason, WaitReason::Opening { .. });
    let output = &mut connection.work.get_or_insert_default().transport.output;
    let mut dialect = connection.phase.session_mut().map(|session| &mut session.dialect);
    let step = match reason {
        WaitReason::Protocol(then) | WaitReason::Urgency(then) | WaitReason::Opening { then, .. } => {
            // It is normal for a device to have no record, so that is not counted as a refusal.
            if let Err(refusal) = &reply
                && *refusal != Refusal::Unknown
            {
                refusal.count(&cx.counters);
            }
            cx.protocols.resume_frame(dialect.as_deref_mut(), then, &mut reply, output)
        }
        WaitReason::Sleep if reply.is_ok() => Step::Close(CloseReason::Asleep),
        WaitReason::Admission(_) | WaitReason::Sleep | WaitReason::Page | WaitReason::WakeAddress => {
            Step::Done
        }
    };
    match (reply, dialect) {
        (Ok(Answer::Page(page)), Some(dialect)) => {
            for mail in &page.mail {
                write_mail(&cx.node.site, *dialect, mail, output);
            }
        }
        (Err(Refusal::Replaced), _) => return connection.close(cx, CloseReason::Replaced),
        (Err(_), _) if is_opening => return connection.close(cx, CloseReason::StoreUnavailable),
        _ => {}
    }
    frames::apply_step(connection, cx, step);
}
