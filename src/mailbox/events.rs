//! Emits events to the monitors that want them. An event is stored with its cause, so a crash keeps both or neither.

use std::cell::OnceCell;

use super::effect::Effect;
use super::key::Key;
use super::records::Device;
use super::transaction::{Error, Transaction};
use crate::model::{DeviceId, Event, EventDetail, EventKind, Item, RecordedEvent};

/// Emits an event. If no monitor records this kind, it costs only a load and a branch.
#[inline]
pub fn emit(
    tx: &mut Transaction,
    device: DeviceId,
    kind: EventKind,
    detail: impl FnOnce() -> EventDetail,
) -> Result<(), Error> {
    if tx.monitors().kinds().includes(kind) {
        record(tx, Event { device, kind, detail: detail() })
    } else {
        Ok(())
    }
}

#[inline(never)]
fn record(tx: &mut Transaction, event: Event) -> Result<(), Error> {
    let subtopic = OnceCell::new();
    let matching =
        tx.monitors().recording().filter(|(_, monitor)| monitor.watch.filter.matches(&event, &subtopic));
    let monitors = Vec::from_iter(matching.map(|(id, _)| *id));
    if monitors.is_empty() {
        return Ok(());
    }
    let record =
        if tx.cx.fleets.is_empty() { None } else { tx.get::<Device>(Key::DEVICES.device(event.device))? };
    let name = record.and_then(|record| Some(record.naming?.name));
    let payload = postcard::to_allocvec(&RecordedEvent { at: tx.cx.now.calendar, event, name })
        .map_err(|_| Error::Damaged)?;
    let item = Item { expires_at: tx.time() + *tx.cx.settings.monitor.backlog_age, payload: payload.into() };
    for monitor in monitors {
        tx.add_effect(Effect::Event { monitor, item: item.clone() });
    }
    Ok(())
}
