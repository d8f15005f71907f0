//! Sends the store the monitor events that only a shard knows of.

use std::sync::atomic::Ordering;

use crate::model::{Detail, DeviceId, Event, Kind, Kinds};
use crate::shard::context::Context;
use crate::store::Request;

/// Whether some monitor records events of this kind. It costs one load.
#[inline]
pub fn is_monitored(cx: &Context, kind: Kind) -> bool {
    Kinds(cx.node.watched.load(Ordering::Relaxed)).includes(kind)
}

/// Records that a device has connected or gone away. Each happens once a connection, so this needs no back-pressure.
pub fn record(cx: &mut Context, device: DeviceId, kind: Kind) {
    if is_monitored(cx, kind) {
        cx.store.submit_one_way(Request::Note { event: Event { device, kind, detail: Detail::None } });
    }
}
