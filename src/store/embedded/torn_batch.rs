//! Tells a batch of fjall's journal that a power cut has torn from one that was synced and is damaged.
//!
//! fjall does not. By where the bad bytes fall, it either refuses to open or cuts the journal there. So this reads the
//! journal first, and goes by the watermark. Numbers are little-endian.
//!
//! ```text
//! a batch:  1, items u32, sequence number u64, the items, 3, the items' XXH3 u64, "FJL" 3
//! an item:  2, type u8, compression u8, keyspace u64, key size u16, value size u32, stored size u32, key, value
//! ```
//!
//! fjall has one more kind of item, which clears a keyspace. This store never does that.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::Xxh3Default;

use super::fault::Fault;
use super::keys;
use super::watermark::Watermark;

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const TRAILER: [u8; 4] = *b"FJL\x03";

/// How far past a bad batch it looks for more. It is the size that fjall gives a new journal.
const SEARCHED_BYTES_MAX: u64 = 64 << 20;

/// Cuts off a torn batch and all after it. Damage is an error and changes nothing, unless the file `watermark` has
/// been deleted to accept the loss.
pub fn cut_torn_batch(store: &Path, watermark: &Path) -> Result<(), Fault> {
    let (noted, journals) = (Watermark::noted_level(watermark)?, journals(store)?);
    for (index, (_, path)) in journals.iter().enumerate() {
        let mut file = BufReader::with_capacity(64 << 10, File::open(path)?);
        let (mut whole_bytes, mut level) = (0, None);
        while let Some(batch) = read_batch(&mut file)? {
            (whole_bytes, level) = (whole_bytes + batch.bytes, batch.level.or(level));
        }
        file.seek(SeekFrom::Start(whole_bytes))?;
        let is_torn = file.fill_buf()?.first().is_some_and(|byte| *byte != 0);

        // fjall syncs all of a journal before it starts the next.
        let is_sealed = index + 1 < journals.len();
        if let Some(noted) = noted.filter(|noted| is_sealed || level.unwrap_or(0) < *noted) {
            let mut rest = Vec::new();
            file.by_ref().take(SEARCHED_BYTES_MAX).read_to_end(&mut rest)?;
            // With no level before the bad batch, the one that was noted may be in an earlier journal.
            let was_synced = if is_sealed || level.is_some() {
                rest.chunks(4096).any(|page| *page != [0; 4096][..page.len()])
            } else {
                levels_in(&rest).any(|later| later <= noted)
            };
            if was_synced {
                return Err(Fault::Batch { journal: path.clone(), watermark: watermark.to_owned() });
            }
        }
        if is_torn {
            // The file `watermark` is not synced, and may lag. A level is raised only once the one before is synced.
            let mut rest = Vec::new();
            file.seek(SeekFrom::Start(whole_bytes))?;
            file.take(SEARCHED_BYTES_MAX).read_to_end(&mut rest)?;
            if noted.is_some() && levels_in(&rest).count() >= 2 {
                return Err(Fault::Batch { journal: path.clone(), watermark: watermark.to_owned() });
            }
            let file = File::options().write(true).open(path)?;
            file.set_len(whole_bytes)?;
            file.sync_all()?;
        }
    }
    Ok(())
}

/// Each with its number, the oldest first.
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

/// The watermarks in the whole batches that follow a bad one.
fn levels_in(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let starts = memchr::memmem::find_iter(bytes, &TRAILER).map(|trailer| trailer + TRAILER.len());
    starts.filter_map(|start| read_batch(&mut &bytes[start..]).ok()??.level)
}

struct Batch {
    bytes: u64,
    /// The watermark, if this batch raised it.
    level: Option<u64>,
}

/// `None` if what comes next is not a whole batch.
fn read_batch(from: &mut impl BufRead) -> io::Result<Option<Batch>> {
    match parse_batch(from) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        outcome => outcome,
    }
}

fn parse_batch(from: &mut impl BufRead) -> io::Result<Option<Batch>> {
    let start: [u8; 13] = take(from)?;
    let [START, i0, i1, i2, i3, ..] = start else { return Ok(None) };
    let (mut batch, mut hasher) = (Batch { bytes: start.len() as u64, level: None }, Xxh3Default::new());
    let mut body = Vec::new();
    for _ in 0..u32::from_le_bytes([i0, i1, i2, i3]) {
        let header: [u8; 21] = take(from)?;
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
    let end: [u8; 13] = take(from)?;
    batch.bytes += end.len() as u64;
    let is_whole = end[0] == END && end[1..9] == hasher.digest().to_le_bytes() && end[9..] == TRAILER;
    Ok(is_whole.then_some(batch))
}

fn take<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}
