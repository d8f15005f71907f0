//! Sends the store the monitor events that only a shard knows of.

use std::sync::atomic::Ordering;

use crate::model::{DeviceId, Event, EventDetail, EventKind, EventKinds};
use crate::shard::context::Context;
use crate::store::Request;

/// Whether some monitor records events of this kind. It costs one load.
#[inline]
pub fn is_monitored(cx: &Context, kind: EventKind) -> bool {
    EventKinds(cx.node.watched.load(Ordering::Relaxed)).includes(kind)
}

/// Records that a device has connected or gone away. Each happens once a connection, so this needs no back-pressure.
pub fn record(cx: &mut Context, device: DeviceId, kind: EventKind) {
    if is_monitored(cx, kind) {
        cx.store.submit_one_way(Request::RecordEvent {
            event: Event { device, kind, detail: EventDetail::None },
        });
    }
}
