//! Distinguishes a batch in fjall's journal that a power cut tore from one that was synced and later damaged.
//!
//! fjall cannot tell them apart. Depending on where the bad bytes are, it either refuses to open or truncates the
//! journal there. So this reads the journal first, and decides by the watermark. `fjall_format.rs` has the format.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::Xxh3Default;

use super::error::StorageError;
use super::fjall_format::{END, ITEM, START, TRAILER, read_array};
use super::keys;
use super::watermark::Watermark;

/// How far past a bad batch to look for more batches. This is the size of a new fjall journal.
const SEARCHED_BYTES_MAX: u64 = 64 << 20;

/// Truncates each journal at a torn batch. Damage is an error and changes nothing, unless the operator has deleted the
/// `watermark` file to accept the loss.
pub fn cut_torn_batch(store: &Path, watermark: &Path) -> Result<(), StorageError> {
    let noted = Watermark::noted_level(watermark)?;
    let journals = journals(store)?;
    for (index, (_, path)) in journals.iter().enumerate() {
        let mut file = BufReader::with_capacity(64 << 10, File::open(path)?);
        let mut whole_bytes = 0;
        let mut level = None;
        while let Some(batch) = read_batch(&mut file)? {
            whole_bytes += batch.bytes;
            level = batch.level.or(level);
        }
        file.seek(SeekFrom::Start(whole_bytes))?;
        let is_torn = file.fill_buf()?.first().is_some_and(|byte| *byte != 0);

        // fjall syncs all of a journal before it starts the next.
        let is_sealed = index + 1 < journals.len();
        let may_lack_synced_batches = noted.is_some_and(|noted| is_sealed || level.unwrap_or(0) < noted);
        if !may_lack_synced_batches && !is_torn {
            continue;
        }
        let mut rest = Vec::new();
        file.take(SEARCHED_BYTES_MAX).read_to_end(&mut rest)?;
        let damaged =
            || StorageError::DamagedBatch { journal: path.clone(), watermark: watermark.to_owned() };

        if may_lack_synced_batches && let Some(noted) = noted {
            let was_synced = if is_sealed || level.is_some() {
                rest.chunks(4096).any(|page| *page != [0; 4096][..page.len()])
            } else {
                // No level precedes the bad batch, so the noted one may be in an earlier journal.
                levels_in(&rest).any(|later| later <= noted)
            };
            if was_synced {
                return Err(damaged());
            }
        }
        if is_torn {
            // The `watermark` file is not synced, and may lag. But a level is written only after the previous one is
            // synced, so two levels after the bad batch prove that it was synced too.
            if noted.is_some() && levels_in(&rest).count() >= 2 {
                return Err(damaged());
            }
            let file = File::options().write(true).open(path)?;
            file.set_len(whole_bytes)?;
            file.sync_all()?;
        }
    }
    Ok(())
}

/// fjall's journal files with their numbers, oldest first.
fn journals(store: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut journals = Vec::new();
    for entry in fs::read_dir(store)? {
        let entry = entry?;
        let number = entry.file_name().to_str().and_then(|name| name.strip_suffix(".jnl")?.parse().ok());
        if let Some(number) = number {
            journals.push((number, entry.path()));
        }
    }
    journals.sort_unstable();
    Ok(journals)
}

/// The watermark levels in the intact batches that follow a bad one.
fn levels_in(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let starts = memchr::memmem::find_iter(bytes, &TRAILER).map(|trailer| trailer + TRAILER.len());
    starts.filter_map(|start| read_batch(&mut &bytes[start..]).ok()??.level)
}

struct Batch {
    bytes: u64,
    /// The watermark's level, if this batch raised it.
    level: Option<u64>,
}

/// Returns `None` if the next bytes are not an intact batch.
fn read_batch(from: &mut impl BufRead) -> io::Result<Option<Batch>> {
    match parse_batch(from) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        outcome => outcome,
    }
}

fn parse_batch(from: &mut impl BufRead) -> io::Result<Option<Batch>> {
    let start: [u8; 13] = read_array(from)?;
    let [START, i0, i1, i2, i3, ..] = start else { return Ok(None) };
    let mut batch = Batch { bytes: start.len() as u64, level: None };
    let mut hasher = Xxh3Default::new();
    let mut body = Vec::new();
    for _ in 0..u32::from_le_bytes([i0, i1, i2, i3]) {
        let header: [u8; 21] = read_array(from)?;
        let [ITEM, .., k0, k1, _, _, _, _, s0, s1, s2, s3] = header else { return Ok(None) };
        let key_bytes = u16::from_le_bytes([k0, k1]);
        let body_bytes = u64::from(key_bytes) + u64::from(u32::from_le_bytes([s0, s1, s2, s3]));
        body.clear();
        if (from.by_ref().take(body_bytes).read_to_end(&mut body)? as u64) < body_bytes {
            return Ok(None);
        }
        hasher.update(&header);
        hasher.update(&body);
        let (key, value) = body.split_at(key_bytes.into());
        if key == keys::WATERMARK.bytes() {
            batch.level = postcard::from_bytes(value).ok();
        }
        batch.bytes += header.len() as u64 + body_bytes;
    }
    let end: [u8; 13] = read_array(from)?;
    batch.bytes += end.len() as u64;
    let is_whole = end[0] == END && end[1..9] == hasher.digest().to_le_bytes() && end[9..] == TRAILER;
    Ok(is_whole.then_some(batch))
}
