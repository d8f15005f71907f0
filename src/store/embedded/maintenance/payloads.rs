//! Frees the space of removed payloads.
//!
//! Payloads are stored in blob files, and the keyspace's tables are only an index of them. A blob file is deleted once
//! merges of the index have dropped every pointer into it. So the live payloads of files that are largely garbage are
//! rewritten, a few files at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use fjall::{AbstractTree, Slice};
use lsm_tree::ValueType;

use super::compaction::GcPass;
use crate::store::embedded::error::StorageError;

/// Payloads are moved in batches of this size. Checkpoints wait while a batch is written.
const BATCH_BYTES: usize = 4 << 20;

/// What a blob file stores with each payload: a header and the key.
const BLOB_OVERHEAD_BYTES: u64 = 64;

/// Returns whether the pass was completed.
pub fn collect_garbage(pass: &mut GcPass) -> Result<bool, StorageError> {
    // Files created after this flush are left to the next pass, so that this pass ends under any load.
    pass.flush()?;
    let mut candidates =
        BTreeSet::from_iter(pass.keyspace.tree.current_version().blob_files.list_ids().copied());
    loop {
        let started = Instant::now();
        if !merge_index(pass)? || !pass.throttle.after_step(started.elapsed())? {
            return Ok(false);
        }
        let sparse = sparse_files(pass, &candidates)?;
        let files = next_step(pass, &sparse);
        if files.is_empty() {
            return Ok(sparse.is_empty());
        }
        candidates.retain(|file| !files.contains(file));
        if !move_payloads(pass, &files)? {
            return Ok(false);
        }
    }
}

/// Drops the pointers to removed and moved payloads, and deletes the files that have none left. Returns false if the
/// disk has no room for that, or if fjall's compactions are in the way.
fn merge_index(pass: &GcPass) -> Result<bool, StorageError> {
    if pass.table_bytes() >= pass.throttle.free_bytes() {
        return Ok(false);
    }
    pass.flush()?;
    // A file that one merge empties is deleted by the next, however small that is.
    if pass.is_small() {
        pass.major_compact()?;
        if pass.keyspace.fragmented_blob_bytes() > 0 {
            pass.major_compact()?;
        }
    } else {
        let last_level = pass.keyspace.tree.current_version().level_count() as u8 - 1;
        let merge_newest = || pass.flush().and_then(|()| pass.merge_level(0));
        for level in 0..last_level {
            // With a table in level 1, fjall compacts new writes into that level, and need not wait for the long
            // merges.
            if !pass.merge_level(level)? || level == 1 && !merge_newest()? {
                return Ok(false);
            }
        }
        merge_newest()?;
    }
    pass.flush().map(|()| true)
}

/// Returns the id and the live bytes of each candidate that is worth rewriting, sparsest first.
fn sparse_files(pass: &GcPass, candidates: &BTreeSet<u64>) -> Result<Vec<(u64, u64)>, StorageError> {
    let version = pass.keyspace.tree.current_version();
    let mut live = BTreeMap::<u64, u64>::new();
    for table in version.iter_tables() {
        for link in table.list_blob_file_references().map_err(fjall::Error::from)?.into_iter().flatten() {
            *live.entry(link.blob_file_id).or_default() +=
                link.on_disk_bytes + link.len as u64 * BLOB_OVERHEAD_BYTES;
        }
    }
    let mut sparse = Vec::new();
    for file in version.blob_files.iter().filter(|file| candidates.contains(&file.id())) {
        let stored_bytes = file.path().metadata()?.len();
        let live_bytes = live.get(&file.id()).copied();
        let has_garbage = version.gc_stats().contains_key(&file.id());
        if has_garbage
            && let Some(live_bytes) = live_bytes
            && pass.is_worth_replacing(stored_bytes, live_bytes)
        {
            sparse.push((1000 * live_bytes / stored_bytes, live_bytes, file.id()));
        }
    }
    sparse.sort_unstable();
    Ok(sparse.into_iter().map(|(_, live_bytes, file)| (file, live_bytes)).collect())
}

/// Chooses as many of the sparse files as fit in one step and in the disk's free space.
fn next_step(pass: &GcPass, sparse: &[(u64, u64)]) -> BTreeSet<u64> {
    // Each step merges the whole index, so it must move enough that the merge is not most of the work.
    let index_bytes = pass.table_bytes();
    let room = pass.throttle.free_bytes().saturating_sub(index_bytes) / 2;
    let step_bytes = pass.limits.move_bytes.max(2 * index_bytes);
    let mut files = BTreeSet::new();
    let mut bytes = 0;
    for &(file, live_bytes) in sparse {
        if bytes < step_bytes && bytes + live_bytes <= room {
            files.insert(file);
            bytes += live_bytes;
        }
    }
    files
}

/// Rewrites the live payloads of these blob files. Returns whether the pass should continue.
fn move_payloads(pass: &mut GcPass, files: &BTreeSet<u64>) -> Result<bool, StorageError> {
    let mut batch = BTreeMap::new();
    let mut bytes = 0;
    let mut started = Instant::now();
    for table in pass.keyspace.tree.current_version().iter_tables() {
        let links = table.list_blob_file_references().map_err(fjall::Error::from)?.unwrap_or_default();
        if !links.iter().any(|link| files.contains(&link.blob_file_id)) {
            continue;
        }
        for item in table.scan().map_err(fjall::Error::from)? {
            let item = item.map_err(fjall::Error::from)?;
            if item.key.value_type != ValueType::Indirection {
                continue;
            }
            // A pointer starts with two varints, in the same encoding as postcard's.
            let (_offset, file): (u64, u64) = postcard::from_bytes(&item.value)?;
            if files.contains(&file)
                && let Some(payload) = pass.keyspace.get(&item.key.user_key)?
            {
                bytes += payload.len();
                batch.insert(item.key.user_key, payload);
            }
            if bytes >= BATCH_BYTES {
                rewrite(pass, std::mem::take(&mut batch))?;
                if !pass.throttle.after_step(started.elapsed())? {
                    return Ok(false);
                }
                bytes = 0;
                started = Instant::now();
            }
        }
    }
    rewrite(pass, batch).map(|()| true)
}

/// Rewrites the payloads that still exist. A payload never changes, but it may have been removed since it was read.
fn rewrite(
    GcPass { database, keyspace, .. }: &GcPass,
    payloads: BTreeMap<Slice, Slice>,
) -> Result<(), StorageError> {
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
