//! Writes a device's mail to its output: live mail as it comes, and a backlog a page at a time.

use super::timer;
use super::wait::submit_and_wait;
use crate::metrics::Outcome;
use crate::model::{Mail, MessageId, Services};
use crate::protocols::{Opening, write_mail};
use crate::shard::context::Context;
use crate::shard::state::{Connection, Phase, WaitReason};
use crate::store::{FleetNumber, Request, Selection, WakeChange};

/// Takes new mail from the store. `previous` is the id of the mail before it.
pub fn on_mail(connection: &mut Connection, cx: &mut Context, mail: &Mail, previous: MessageId) {
    timer::cancel_sleep(connection, cx);
    let Phase::Device(session) = &mut connection.phase else { return };
    let work = connection.work.get_or_insert_default();
    let service = mail.message.address.service;
    // None of a service's mail goes ahead of the answer to the frame that opens the service.
    let is_opening = match work.device.wait_reason() {
        Some(WaitReason::Opening { then, .. }) => then.service().id() == service,
        _ => false,
    };
    let is_open = session.dialect.services().includes(service) && !is_opening;
    if is_open && session.feed.should_send(mail, previous, work.transport.unsent_bytes()) {
        write_mail(&cx.node.site, session.dialect, mail, &mut work.transport.output);
        cx.counters.messages(Outcome::Delivered).add(1);
        // Live-only mail is not stored, so no ack can release its receipt.
        if mail.message.is_live_only()
            && let Some(receipt) = mail.origin.receipt()
        {
            cx.store.submit_one_way(Request::AppendReceipt { receipt: receipt.clone() });
        }
    } else if mail.message.is_live_only() {
        cx.counters.messages(Outcome::Skipped).add(1);
    } else if !is_open && session.dialect.services() != Services::NONE {
        session.feed.advance(mail, previous);
    }
}

/// Starts a service's mail from its oldest, without sending any other service's again.
pub(super) fn open_service(
    connection: &mut Connection,
    cx: &mut Context,
    opening: Opening,
    is_sign_in: bool,
) {
    let Opening { wake, page_bytes, is_under_way, then } = opening;
    let Phase::Device(session) = &mut connection.phase else { return };
    let work = connection.work.get_or_insert_default();
    let service = Services::from(then.service());
    let selection = if session.dialect.services() == service {
        (session.feed, work.device.backfills) = Default::default();
        Selection::of(service, page_bytes)
    } else {
        let missed = session.feed.open(service);
        work.device.backfills.add(missed);
        Selection { page_bytes, ..missed }
    };
    let (device, decides_sleep) = (session.device, wake.is_some());
    let ends_idleness = is_sign_in && session.dialect.is_channel();
    // A fleet's device has been to the store already, for its admission.
    let is_new = is_sign_in && !is_under_way && session.fleet == FleetNumber::ANONYMOUS;
    let request =
        Request::SignIn { device, wake: wake.unwrap_or(WakeChange::Keep), selection, ends_idleness };
    submit_and_wait(connection, cx, request, WaitReason::Opening { then, decides_sleep, is_new });
}

/// Requests the next page of a backlog, if there is one and the socket has taken all that it was offered.
pub fn fetch_next_page(connection: &mut Connection, cx: &mut Context) {
    let (Phase::Device(session), Some(work)) = (&mut connection.phase, &mut connection.work) else { return };
    work.device.refetch_at.take_if(|at| *at <= cx.now.tick);
    if work.is_blocked() || work.device.refetch_at.is_some() || work.transport.is_sending() {
        return;
    }
    let next =
        work.device.backfills.next_page().or_else(|| session.feed.next_page(session.dialect.services()));
    if let Some(selection) = next {
        let device = session.device;
        submit_and_wait(connection, cx, Request::Fetch { device, selection }, WaitReason::Page);
    }
}
