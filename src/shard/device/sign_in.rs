//! Signs a device in. First it is admitted, on whichever shard accepted its socket. Then the socket migrates, and the
//! sign-in is finished on the device's home shard.

use super::eviction::Evictions;
use super::wait::submit_and_wait;
use super::{mail, timer};
use crate::delivery::Feed;
use crate::model::{CloseReason, EventKind, Services};
use crate::protocols::access::{Admission, Decision};
use crate::protocols::poll::Poll;
use crate::protocols::{DialectLabel, Frames, SignIn};
use crate::shard::context::Context;
use crate::shard::lifecycle::{events, presence};
use crate::shard::state::{Connection, Phase, Session, TimerState, Unauthenticated, WaitReason};
use crate::shard::table::Table;
use crate::store::{Request, Selection, WakeChange};

pub(super) fn start(connection: &mut Connection, cx: &mut Context, sign_in: Box<SignIn>) {
    let applicant = sign_in.applicant();
    connection.work().device.sign_in = Some(sign_in);
    if cx.drain.is_some() {
        connection.close(cx, CloseReason::Draining);
    } else if let Phase::Unauthenticated(Unauthenticated { is_over_capacity: true, .. }) = connection.phase {
        connection.close(cx, CloseReason::Full);
    } else {
        let decision =
            Admission::begin(&cx.protocols.site, applicant, connection.work().device.credentials.take());
        apply_decision(connection, cx, decision);
    }
}

/// Admission is decided before the socket migrates, so a device that is refused displaces no other connection.
pub(super) fn apply_decision(connection: &mut Connection, cx: &mut Context, decision: Decision) {
    match decision {
        Decision::Admit(device, fleet) => {
            if let Some(sign_in) = &mut connection.work().device.sign_in {
                sign_in.admit(&cx.protocols.site, device, fleet);
            }
            connection.enter(cx, Phase::Migrating)
        }
        Decision::Exclude(access_denial) => connection.exclude(cx, access_denial),
        Decision::Ask(request, admission) => {
            submit_and_wait(connection, cx, request, WaitReason::Admission(admission))
        }
        Decision::TryLater(None) => connection.close(cx, CloseReason::SecretMissing),
        Decision::TryLater(Some(refusal)) => {
            refusal.count(&cx.counters);
            connection.close(cx, CloseReason::StoreUnavailable)
        }
    }
}

/// The home shard of a device that has been admitted, and has yet to sign in.
pub fn home_shard(connection: &Connection, cx: &Context) -> Option<usize> {
    if !connection.phase.is_migrating() {
        return None;
    }
    let sign_in = connection.work.as_ref()?.device.sign_in.as_ref()?;
    Some(cx.node.layout.home(sign_in.device))
}

/// Signs in the connection being served, which is on its home shard, in place of any older one of the same device.
pub fn finish(table: &mut Table, cx: &mut Context, evictions: &Evictions) {
    let id = cx.current;
    let connection = &mut table[id.slot()];
    let Some(sign_in) = connection.work().device.sign_in.take() else { return };
    if evictions.forbids_sign_in(connection, cx, &sign_in) {
        // `close` reads the sign-in to learn how to tell the device.
        connection.work().device.sign_in = Some(sign_in);
        return connection.close(cx, CloseReason::AccessChanged);
    }
    let device = sign_in.device;
    table.update_device(cx, device, |older, cx| older.close(cx, CloseReason::Replaced));
    cx.current = id;
    start_session(&mut table[id.slot()], cx, *sign_in);
    table.add_to_presence(cx, device, id.slot());
}

fn start_session(connection: &mut Connection, cx: &mut Context, sign_in: SignIn) {
    let SignIn { device, fleet, dialect, answer, opening, poll, .. } = sign_in;
    let timer_state = TimerState::new(timer::touch_period(cx, device));
    connection
        .enter(cx, Phase::Device(Session { device, fleet, dialect, feed: Feed::default(), timer_state }));
    presence::count_in_fleet(connection, cx, true);
    cx.counters.sign_ins[DialectLabel::of(dialect).index()].add(1);
    events::record(cx, device, EventKind::Connected);
    // Only a channel's sign-in has an answer of its own.
    if let Some(answer) = answer {
        Frames::plain(&mut connection.work().transport.output).parts(&[&answer]);
        presence::report_to_routers(connection, cx, true);
        cx.set_has_channels();
    }
    if let Some(Poll { frames, wait }) = poll {
        connection.work().transport.input = frames;
        connection.since = cx.now.tick + wait;
    }
    match opening {
        Some(opening) => mail::open_service(connection, cx, opening, true),
        None => {
            let selection = Selection { through: Default::default(), ..Selection::of(Services::NONE, 0) };
            let request = Request::SignIn { device, wake: WakeChange::Keep, selection, ends_idleness: true };
            let serial = connection.submit(cx, request, true);
            connection.work().device.start_background_sign_in(serial, cx.now.tick);
        }
    }
}
