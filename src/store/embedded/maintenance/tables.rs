//! Frees the space of removed records in a keyspace that has no blob files.
//!
//! fjall cannot compact a chosen range of keys, and a full compaction needs room for all live records. So a large
//! keyspace is collected a table at a time: the live records in the table's range are rewritten, and the table is
//! dropped.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Instant;

use fjall::{AbstractTree, Keyspace, Slice};

use super::compaction::GcPass;
use crate::store::embedded::database::TABLE_BYTES;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys;

/// A range with more live bytes than this is skipped. Only a table above the last level spans that much.
const RANGE_BYTES_MAX: u64 = 4 * TABLE_BYTES;

/// A rewritten byte is stored three times: in fjall's journal, in a new table, and in a compaction's output.
const DISK_BYTES_PER_BYTE: u64 = 3;

type Range = RangeInclusive<Slice>;

/// Returns whether the pass was completed.
pub fn collect_garbage(pass: &mut GcPass) -> Result<bool, StorageError> {
    let can_compact_all = |pass: &GcPass| {
        pass.is_small() && pass.table_bytes().saturating_sub(pass.garbage) < pass.throttle.free_bytes()
    };
    pass.flush()?;
    if !can_compact_all(pass) {
        for range in ranges(pass.keyspace) {
            let started = Instant::now();
            if is_worth_rewriting(pass, &range)? {
                rewrite(pass, range)?;
                pass.flush()?;
            }
            if !pass.throttle.after_step(started.elapsed())? {
                return Ok(false);
            }
        }
    }
    if can_compact_all(pass) {
        return pass.major_compact().map(|()| true);
    }
    // A small keyspace is mostly its last table, which only a major compaction collects. So its pass is incomplete
    // until there is room for that.
    Ok(!pass.is_small())
}

/// Each table's key range, oldest level first. Tables that reach the watermark's key are left out, since that is
/// written without the lock.
fn ranges(keyspace: &Keyspace) -> Vec<Range> {
    let version = keyspace.tree.current_version();
    let ranges = version.iter_tables().map(|table| &table.metadata.key_range);
    let ranges = ranges.filter(|range| **range.max() < *keys::WATERMARK.bytes());
    let mut ranges = Vec::from_iter(ranges.map(|range| range.min().clone()..=range.max().clone()));
    ranges.reverse();
    ranges
}

fn is_worth_rewriting(pass: &GcPass, range: &Range) -> Result<bool, StorageError> {
    let mut stored_bytes = 0;
    let mut live_bytes = 0;
    for table in pass.keyspace.tree.current_version().iter_tables() {
        let keys = &table.metadata.key_range;
        if range.contains(keys.min()) && range.contains(keys.max()) {
            for item in table.scan().map_err(fjall::Error::from)? {
                let item = item.map_err(fjall::Error::from)?;
                if !item.is_tombstone() {
                    stored_bytes += (item.key.user_key.len() + item.value.len()) as u64;
                }
            }
        }
    }
    let most = RANGE_BYTES_MAX.min(pass.throttle.free_bytes() / DISK_BYTES_PER_BYTE);
    for record in pass.keyspace.range(range.clone()) {
        let (key, value) = record.into_inner()?;
        live_bytes += (key.len() + value.len()) as u64;
        if live_bytes > most || !pass.is_worth_replacing(stored_bytes, live_bytes) {
            return Ok(false);
        }
    }
    Ok(stored_bytes > 0)
}

/// Copies a range's live records and tombstones to the memtable, and then drops the tables that lie within the range.
fn rewrite(GcPass { database, keyspace, .. }: &GcPass, range: Range) -> Result<(), StorageError> {
    let write_lock = database.lock_writes()?;
    // If the new records were flushed before the drop, their table could be dropped too.
    let _flush_lock = keyspace.tree.get_flush_lock();

    // Tombstones are copied too, since one may hide a record in a table that is not dropped.
    let mut records = BTreeMap::new();
    for table in keyspace.tree.current_version().iter_tables().filter(|table| table.tombstone_count() > 0) {
        for item in table.range(range.clone()) {
            let item = item.map_err(fjall::Error::from)?;
            if item.is_tombstone() {
                records.insert(item.key.user_key, None);
            }
        }
    }
    for record in keyspace.range(range.clone()) {
        let (key, value) = record.into_inner()?;
        records.insert(key, Some(value));
    }
    let mut batch = database.fjall.batch();
    for (key, value) in records {
        match value {
            Some(value) => batch.insert(keyspace, key, value),
            None => batch.remove(keyspace, key),
        }
    }
    write_lock.commit(batch)?;
    Ok(keyspace.tree.drop_range(range).map_err(fjall::Error::from)?)
}
