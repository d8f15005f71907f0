//! Gives back the space of removed payloads.
//!
//! Payloads lie in blob files, and the keyspace's tables are only an index of them. A blob file is deleted once merges
//! of the index have dropped every pointer into it. So the payloads that are live in a file that is largely garbage
//! are written again, a few files at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use fjall::{AbstractTree, Slice};
use lsm_tree::ValueType;

use super::compaction::Tidying;
use crate::store::embedded::fault::Fault;

/// Payloads are moved this many bytes at a time, which checkpoints wait for.
const BATCH_BYTES: usize = 4 << 20;

/// What a blob file has for each payload, beside the payload: a header and the key.
const BLOB_OVERHEAD_BYTES: u64 = 64;

/// Says whether it got to the end.
pub fn tidy(tidying: &mut Tidying) -> Result<bool, Fault> {
    // Files that are made from here on are left to the next pass, so that this one ends under any load.
    tidying.flush()?;
    let mut candidates =
        BTreeSet::from_iter(tidying.keyspace.tree.current_version().blob_files.list_ids().copied());
    loop {
        let started = Instant::now();
        if !merge_index(tidying)? || !tidying.pace.after_step(started.elapsed())? {
            return Ok(false);
        }
        let sparse = sparse_files(tidying, &candidates)?;
        let files = next_step(tidying, &sparse);
        if files.is_empty() {
            return Ok(sparse.is_empty());
        }
        candidates.retain(|file| !files.contains(file));
        if !move_payloads(tidying, &files)? {
            return Ok(false);
        }
    }
}

/// Drops the pointers to removed and moved payloads, and deletes the files that have none left. Says whether it could.
fn merge_index(tidying: &Tidying) -> Result<bool, Fault> {
    if tidying.table_bytes() >= tidying.pace.free_bytes() {
        return Ok(false);
    }
    tidying.flush()?;
    // A file that one merge empties is deleted by the next, however small that is.
    if tidying.is_small() {
        tidying.major_compact()?;
        if tidying.keyspace.fragmented_blob_bytes() > 0 {
            tidying.major_compact()?;
        }
    } else {
        let last_level = tidying.keyspace.tree.current_version().level_count() as u8 - 1;
        let merge_newest = || tidying.flush().and_then(|()| tidying.merge_level(0));
        for level in 0..last_level {
            // With something in level 1, fjall compacts new writes into that, and need not wait for the long merges.
            if !tidying.merge_level(level)? || level == 1 && !merge_newest()? {
                return Ok(false);
            }
        }
        merge_newest()?;
    }
    tidying.flush().map(|()| true)
}

/// The candidates that are worth replacing, the sparsest first, each with its live bytes.
fn sparse_files(tidying: &Tidying, candidates: &BTreeSet<u64>) -> Result<Vec<(u64, u64)>, Fault> {
    let (version, mut live) = (tidying.keyspace.tree.current_version(), BTreeMap::<u64, u64>::new());
    for table in version.iter_tables() {
        for link in table.list_blob_file_references().map_err(fjall::Error::from)?.into_iter().flatten() {
            *live.entry(link.blob_file_id).or_default() +=
                link.on_disk_bytes + link.len as u64 * BLOB_OVERHEAD_BYTES;
        }
    }
    let mut sparse = Vec::new();
    for file in version.blob_files.iter().filter(|file| candidates.contains(&file.id())) {
        let (stored_bytes, live_bytes) = (file.path().metadata()?.len(), live.get(&file.id()).copied());
        let has_garbage = version.gc_stats().contains_key(&file.id());
        if let Some(live_bytes) =
            live_bytes.filter(|live| has_garbage && tidying.is_worth_replacing(stored_bytes, *live))
        {
            sparse.push((1000 * live_bytes / stored_bytes, live_bytes, file.id()));
        }
    }
    sparse.sort_unstable();
    Ok(sparse.into_iter().map(|(_, live_bytes, file)| (file, live_bytes)).collect())
}

/// As many of the sparse files as make a step, and as the disk has room for.
fn next_step(tidying: &Tidying, sparse: &[(u64, u64)]) -> BTreeSet<u64> {
    // Each step merges the whole index, which must not be most of the work.
    let index_bytes = tidying.table_bytes();
    let room = tidying.pace.free_bytes().saturating_sub(index_bytes) / 2;
    let (step_bytes, mut files, mut bytes) =
        (tidying.sizes.move_bytes.max(2 * index_bytes), BTreeSet::new(), 0);
    for &(file, live_bytes) in sparse {
        if bytes < step_bytes && bytes + live_bytes <= room {
            files.insert(file);
            bytes += live_bytes;
        }
    }
    files
}

/// Says whether to go on.
fn move_payloads(tidying: &mut Tidying, files: &BTreeSet<u64>) -> Result<bool, Fault> {
    let (mut batch, mut bytes, mut started) = (BTreeMap::new(), 0, Instant::now());
    for table in tidying.keyspace.tree.current_version().iter_tables() {
        let links = table.list_blob_file_references().map_err(fjall::Error::from)?.unwrap_or_default();
        if !links.iter().any(|link| files.contains(&link.blob_file_id)) {
            continue;
        }
        for item in table.scan().map_err(fjall::Error::from)? {
            let item = item.map_err(fjall::Error::from)?;
            if item.key.value_type != ValueType::Indirection {
                continue;
            }
            // A pointer starts with two varints, which postcard writes in the same way.
            let (_offset, file): (u64, u64) = postcard::from_bytes(&item.value)?;
            if files.contains(&file)
                && let Some(payload) = tidying.keyspace.get(&item.key.user_key)?
            {
                bytes += payload.len();
                batch.insert(item.key.user_key, payload);
            }
            if bytes >= BATCH_BYTES {
                write_again(tidying, std::mem::take(&mut batch))?;
                if !tidying.pace.after_step(started.elapsed())? {
                    return Ok(false);
                }
                (bytes, started) = (0, Instant::now());
            }
        }
    }
    write_again(tidying, batch).map(|()| true)
}

/// A payload never changes, but it may have been removed since it was read.
fn write_again(
    Tidying { database, keyspace, .. }: &Tidying,
    payloads: BTreeMap<Slice, Slice>,
) -> Result<(), Fault> {
    let _lock = database.lock_writes()?;
    let mut live = Vec::new();
    for (key, payload) in payloads {
        if keyspace.contains_key(&key)? {
            live.push((key, payload));
        }
    }
    if live.is_empty() {
        return Ok(());
    }
    let mut ingestion = keyspace.start_ingestion()?;
    for (key, payload) in live {
        ingestion.write(key, payload)?;
    }
    Ok(ingestion.finish()?)
}
