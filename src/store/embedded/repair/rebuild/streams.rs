//! Copies streams' items and recounts them. Items keep their positions, since a monitor's consumer resumes by position.

use super::state::Rebuild;
use crate::mailbox::records::Extent;
use crate::mailbox::{Key, item_cost};
use crate::model::{Item, Position, Stream};
use crate::store::embedded::error::StorageError;
use crate::store::embedded::repair::report::Finding;

pub fn copy_all(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    stage_missing_extents(rebuild)?;
    for record in rebuild.staging.scan(Key::EXTENTS)? {
        let (key, version) = record?;
        match version.decode() {
            Some(extent) => copy(rebuild, extent)?,
            None => rebuild.report.add(Finding::Record(key)),
        }
    }
    Ok(())
}

/// Stages an empty extent for each stream that has items but has lost its extent.
fn stage_missing_extents(rebuild: &mut Rebuild) -> Result<(), StorageError> {
    let mut last: Option<Stream> = None;
    for record in rebuild.staging.scan(Key::ITEMS)? {
        let stream = record?.0.first_stream();
        if last.replace(stream) != Some(stream) {
            let empty =
                Extent { stream, start: 0, end: 0, items: 0, floor: 0, bytes: 0, dropped: 0, searched: 0 };
            rebuild.staging.insert_if_missing(Key::EXTENTS.stream(stream), &empty)?;
        }
    }
    Ok(())
}

fn copy(rebuild: &mut Rebuild, old: Extent) -> Result<(), StorageError> {
    let mut first = None;
    let mut extent = Extent { items: 0, bytes: 0, ..old };
    for record in rebuild.staging.scan(Key::ITEMS.stream(old.stream))? {
        let (key, version) = record?;
        let position = Position::from_be_bytes(key.suffix());
        // An item before the start has only lost its tombstone.
        if position >= old.start
            && let Some(item) = version.decode::<Item>()
        {
            rebuild.target.put(key, &item)?;
            first.get_or_insert(position);
            extent.end = extent.end.max(position + 1);
            extent.items += 1;
            extent.bytes += item_cost(&item) as u64;
        }
    }
    extent.start = first.unwrap_or(extent.end);
    rebuild.report.summary.saved.items += extent.items as usize;
    if let items @ 1.. = old.items.saturating_sub(extent.items) {
        extent.dropped += items;
        rebuild.report.add(Finding::Stream { stream: old.stream, items });
    }
    rebuild.target.put(Key::EXTENTS.stream(old.stream), &extent)
}
