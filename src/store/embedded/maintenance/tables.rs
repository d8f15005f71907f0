//! Gives back the space of removed records in a keyspace that has only tables.
//!
//! fjall cannot be asked to compact a range of keys, and to compact all needs room for all that is live. So a large
//! keyspace is done a table at a time: what is live in the table's range is written again, and the table is dropped.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Instant;

use fjall::{AbstractTree, Keyspace, Slice};

use super::compaction::Tidying;
use crate::store::embedded::database::TABLE_BYTES;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys;

/// A range with more than this in it is left alone. Only a table above the last level has so wide a one.
const RANGE_BYTES_MAX: u64 = 4 * TABLE_BYTES;

/// What is written again is in fjall's journal, in a new table, and then in a compaction's output.
const DISK_BYTES_PER_BYTE: u64 = 3;

type Range = RangeInclusive<Slice>;

/// Says whether it got to the end.
pub fn tidy(tidying: &mut Tidying) -> Result<bool, Fault> {
    let can_compact_all = |tidying: &Tidying| {
        tidying.is_small()
            && tidying.table_bytes().saturating_sub(tidying.garbage) < tidying.pace.free_bytes()
    };
    tidying.flush()?;
    if !can_compact_all(tidying) {
        for range in ranges(tidying.keyspace) {
            let started = Instant::now();
            if is_worth_rewriting(tidying, &range)? {
                rewrite(tidying, range)?;
                tidying.flush()?;
            }
            if !tidying.pace.after_step(started.elapsed())? {
                return Ok(false);
            }
        }
    }
    if can_compact_all(tidying) {
        return tidying.major_compact().map(|()| true);
    }
    // A small keyspace is mostly the last table, which must wait for room.
    Ok(!tidying.is_small())
}

/// Each table's range, the oldest level's first. The watermark is written without the lock, so its table is left out.
fn ranges(keyspace: &Keyspace) -> Vec<Range> {
    let version = keyspace.tree.current_version();
    let ranges = version.iter_tables().map(|table| &table.metadata.key_range);
    let ranges = ranges.filter(|range| **range.max() < *keys::WATERMARK.bytes());
    let mut ranges = Vec::from_iter(ranges.map(|range| range.min().clone()..=range.max().clone()));
    ranges.reverse();
    ranges
}

fn is_worth_rewriting(tidying: &Tidying, range: &Range) -> Result<bool, Fault> {
    let (mut stored_bytes, mut live_bytes) = (0, 0);
    for table in tidying.keyspace.tree.current_version().iter_tables() {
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
    let most = RANGE_BYTES_MAX.min(tidying.pace.free_bytes() / DISK_BYTES_PER_BYTE);
    for record in tidying.keyspace.range(range.clone()) {
        let (key, value) = record.into_inner()?;
        live_bytes += (key.len() + value.len()) as u64;
        if live_bytes > most || !tidying.is_worth_replacing(stored_bytes, live_bytes) {
            return Ok(false);
        }
    }
    Ok(stored_bytes > 0)
}

/// Puts all that the tables say of a range in the memtable, and then drops the tables that lie within it.
fn rewrite(Tidying { database, keyspace, .. }: &Tidying, range: Range) -> Result<(), Fault> {
    let write_lock = database.lock_writes()?;
    // Were the new records flushed before the drop, their table could be dropped too.
    let _flush_lock = keyspace.tree.get_flush_lock();

    // A tombstone that is dropped may be hiding a record in a table that is not.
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
