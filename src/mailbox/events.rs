//! Makes an event for each monitor that wants one. It is stored with its cause, so a crash keeps both or neither.

use std::cell::OnceCell;

use super::key::Key;
use super::operation::Effect;
use super::records::Device;
use super::transaction::{Error, Transaction};
use crate::model::{Detail, DeviceId, Event, Item, Kind, Recorded};

/// Costs a load and a branch unless some monitor records events of this kind.
#[inline]
pub fn note(
    tx: &mut Transaction,
    device: DeviceId,
    kind: Kind,
    detail: impl FnOnce() -> Detail,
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
    let wanting =
        tx.monitors().recording().filter(|(_, monitor)| monitor.watch.filter.admits(&event, &subtopic));
    let monitors = Vec::from_iter(wanting.map(|(id, _)| *id));
    if monitors.is_empty() {
        return Ok(());
    }
    let record =
        if tx.cx.fleets.is_empty() { None } else { tx.get::<Device>(Key::DEVICES.device(event.device))? };
    let name = record.and_then(|record| Some(record.naming?.name));
    let payload = postcard::to_allocvec(&Recorded { at: tx.cx.now.calendar, event, name })
        .map_err(|_| Error::Damaged)?;
    let item = Item { expires_at: tx.time() + *tx.cx.settings.monitor.backlog_age, payload: payload.into() };
    for monitor in monitors {
        tx.cause(Effect::Event { monitor, item: item.clone() });
    }
    Ok(())
}
