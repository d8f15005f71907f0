//! A shard's part in the Channel Service's outside services: it lists its channels for the routers, writes what the
//! services send, and reports whether that was delivered.
//!
//! A channel's frames and its mail take the same path as any other device's, in `device`.

use super::context::Context;
use super::device;
use super::state::{Connection, ConnectionId};
use super::table::Table;
use crate::model::CloseReason;
use crate::protocols::Frames;
use crate::protocols::channel::{self, ChannelId, Downward, OutsideId, Receipt, Upward};

/// How many slots one message lists, so that a list of millions is many small jobs.
const SLOTS_PER_LIST: usize = 512;

/// Acts on a message from the Channel Service's links.
pub fn on_link_message(table: &mut Table, cx: &mut Context, message: Downward) {
    match message {
        Downward::List { router, from } => {
            let (slots, next) = table.scan(from, SLOTS_PER_LIST);
            let devices = slots.filter_map(|slot| list_entry(table.get(slot)?, cx)).collect();
            cx.send_to_links(Upward::Listed { router, devices, next });
        }
        Downward::Deliver { receipt, body } => match slot_of(table, cx, receipt.device) {
            Some(slot) => table.update(cx, slot, |connection, cx| deliver(connection, cx, receipt, &body)),
            None => cx.send_to_links(receipt.report(false)),
        },
        Downward::Relayed { service, device, connection } => {
            let acknowledge =
                |connection: &mut Connection, cx: &mut Context| acknowledge_change(connection, cx, service);
            match connection {
                Some(connection) => table.update_by_id(cx, ConnectionId(connection), acknowledge),
                None => table.update_device(cx, device.device(), acknowledge),
            }
        }
        Downward::Acknowledged { service, id, connection } => {
            table.update_by_id(cx, ConnectionId(connection), |connection, cx| {
                acknowledge_message(connection, cx, service, &id)
            })
        }
        Downward::Changed { service, device } => {
            if let Some(slot) = slot_of(table, cx, device) {
                table.update(cx, slot, |connection, cx| confirm_change(connection, cx, service, device));
            }
        }
    }
}

/// Reports the outside messages of the send that has just ended.
pub fn on_sent(connection: &mut Connection, cx: &mut Context, is_delivered: bool) {
    connection.work().channel.receipts.end_send(|receipt| cx.send_to_links(receipt.report(is_delivered)));
}

/// Reports every outside message that is still unsent as not delivered.
pub fn on_closed(connection: &mut Connection, cx: &mut Context) {
    connection.work().channel.receipts.start_send();
    on_sent(connection, cx, false);
}

/// Finds a channel only by its current id, and not by one that its device has had or is yet to have.
fn slot_of(table: &Table, cx: &Context, id: ChannelId) -> Option<usize> {
    table.slot_of(cx, id.device()).filter(|slot| table[*slot].channel_id() == Some(id))
}

/// A channel's id, and for how many seconds it has been idle.
fn list_entry(connection: &Connection, cx: &Context) -> Option<(ChannelId, u32)> {
    let idle = cx.now.tick.start().saturating_sub(connection.since.start());
    Some((connection.channel_id()?, idle.as_secs() as u32))
}

fn deliver(connection: &mut Connection, cx: &mut Context, receipt: Receipt, body: &str) {
    if !may_use(connection, cx, receipt.service) || close_if_too_slow(connection, cx) {
        return cx.send_to_links(receipt.report(false));
    }
    device::timer::cancel_sleep(connection, cx);
    let work = connection.work();
    let service = cx.node.site.outside.name(receipt.service);
    channel::write_incoming(service, body, &mut Frames::plain(&mut work.transport.output));
    work.channel.receipts.push(receipt);
}

/// Passes on a service's ack of a message from the device.
fn acknowledge_message(connection: &mut Connection, cx: &mut Context, service: OutsideId, id: &str) {
    if connection.channel_id().is_none() || close_if_too_slow(connection, cx) {
        return;
    }
    let out = &mut Frames::plain(&mut connection.work().transport.output);
    channel::write_ack(cx.node.site.outside.name(service), id, out);
}

/// Acks a `DEVICECHANGE` that has been relayed to its service.
fn acknowledge_change(connection: &mut Connection, cx: &Context, service: OutsideId) {
    let Some(id) = connection.channel_id() else { return };
    let (work, to) = (connection.work(), (service, cx.node.site.outside.name(service)));
    work.channel.changes.answer(to, id, true, &mut Frames::plain(&mut work.transport.output));
}

/// Passes on a service's confirmation of a `DEVICECHANGE`.
fn confirm_change(connection: &mut Connection, cx: &mut Context, service: OutsideId, id: ChannelId) {
    if !may_use(connection, cx, service) || close_if_too_slow(connection, cx) {
        return;
    }
    let (work, to) = (connection.work(), (service, cx.node.site.outside.name(service)));
    work.channel.changes.confirm(to, id, &mut Frames::plain(&mut work.transport.output));
}

/// Whether the device's fleet may use the service.
fn may_use(connection: &Connection, cx: &Context, service: OutsideId) -> bool {
    let site = &cx.protocols.site;
    connection.phase.session().is_some_and(|session| site.may_use(session.fleet, site.outside.name(service)))
}

/// Closes a device that is too far behind, and returns whether it did. There is no mailbox to leave outside messages
/// in. Closing makes `not_connected` true, and leaves no gap in what the device was sent.
fn close_if_too_slow(connection: &mut Connection, cx: &mut Context) -> bool {
    let is_too_slow = connection.work().transport.unsent_bytes() >= cx.settings.limits.channel_unsent.bytes();
    if is_too_slow {
        connection.close(cx, CloseReason::TooSlow);
    }
    is_too_slow
}
