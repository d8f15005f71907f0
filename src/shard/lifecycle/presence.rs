//! Reports a device's coming and going to all who keep track: its fleet's usage, the Channel Service's routers,
//! monitors and the store.

use super::events;
use crate::config::StoreBackend;
use crate::model::{CloseReason, EventKind};
use crate::protocols::channel::Upward;
use crate::shard::context::Context;
use crate::shard::state::Connection;
use crate::store::{FleetNumber, Request};

/// Does nothing unless the connection is a signed-in device.
pub(super) fn on_leaving(connection: &Connection, cx: &mut Context) {
    let Some(device) = connection.device() else { return };
    cx.presence.remove(device, cx.current.slot());
    report_to_routers(connection, cx, false);
    count_in_fleet(connection, cx, false);
    let reason = connection.work.as_ref().and_then(|work| work.transport.close_reason);
    cx.counters.drops.add(reason.is_none().into());
    // A device that has a newer socket is not away, and one that has been unregistered has had its last event.
    if !matches!(reason, Some(CloseReason::Replaced | CloseReason::Unregistered)) {
        events::record(cx, device, EventKind::Away);
    }
    if matches!(cx.settings.store, StoreBackend::Redis(_)) {
        cx.store.submit_one_way(Request::Leave { device });
    }
}

/// Does nothing unless the connection is a signed-in channel.
pub fn report_to_routers(connection: &Connection, cx: &mut Context, is_connected: bool) {
    if let Some(device) = connection.channel_id() {
        cx.send_to_links(Upward::Presence { device, shard: cx.index, slot: cx.current.slot(), is_connected });
    }
}

/// Adds a device to its fleet's count of sockets, or takes it off.
pub fn count_in_fleet(connection: &Connection, cx: &Context, is_connected: bool) {
    if let Some(session) = connection.phase.session()
        && session.fleet != FleetNumber::ANONYMOUS
    {
        // A reload switches the store's table before any shard's, so this one has every number.
        let fleets = cx.node.fleets.load();
        fleets.numbered(session.fleet).usage.note_socket(session.device.stripe(), is_connected);
    }
}
