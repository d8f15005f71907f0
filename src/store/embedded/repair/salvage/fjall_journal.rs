//! Reads one of fjall's journals, which holds the writes that are not yet in tables. `fjall_format.rs` has the format.

use std::borrow::Cow;

use xxhash_rust::xxh3::xxh3_64;

use super::file::OldFile;
use super::scanner::{Format, Piece, take};
use super::state::Salvage;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::fjall_format::{END, ITEM, START, TRAILER};
use crate::store::embedded::repair::report::Finding;

const TYPE_VALUE: u8 = 0;
const COMPRESSION_NONE: u8 = 0;

const FORMAT: Format = Format { unit_bytes: batch_bytes, mark: &TRAILER, mark_offset: TRAILER.len() };

pub fn read(salvage: &mut Salvage, file: &OldFile) -> Result<(), StorageError> {
    let mut scanner = salvage.scanner;
    let end = file.written_bytes();
    // A batch is held until the next one's sequence number is known, since no checksum covers its own.
    let mut held = Vec::new();
    let mut previous = None;
    scanner.scan(file, end, &FORMAT, |piece| {
        match piece {
            Piece::Damage(bytes) => salvage.report.add(Finding::Unreadable {
                file: file.path.clone(),
                bytes,
                after: None,
                before: None,
            }),
            Piece::Unit { bytes, flipped_at, .. } => {
                if let Some(offset) = flipped_at {
                    salvage.report.add(Finding::FlippedBit { file: file.path.clone(), offset });
                }
                offer(salvage, &held, &mut previous, Batch::parse(bytes).map(|next| next.sequence))?;
                bytes.clone_into(&mut held);
            }
        }
        Ok::<_, StorageError>(())
    })?;
    salvage.scanner = scanner;
    offer(salvage, &held, &mut previous, None)
}

fn offer(
    salvage: &mut Salvage,
    batch: &[u8],
    previous: &mut Option<u64>,
    next: Option<u64>,
) -> Result<(), StorageError> {
    let Some(Batch { sequence, mut items, .. }) = Batch::parse(batch) else { return Ok(()) };
    let sequence = *previous.insert(in_order(*previous, sequence, next));
    while let Some(Item { is_removal, key, stored, expanded_bytes }) = Item::take(&mut items) {
        let value = match expanded_bytes {
            Some(size) => lz4_flex::decompress(stored, size).ok().map(Cow::Owned),
            None => Some(Cow::Borrowed(stored)),
        };
        if let Some(value) = value {
            salvage.offer(key, sequence, (!is_removal).then_some(&value))?;
        }
    }
    Ok(())
}

/// Clamps a sequence number between its neighbours'. Sequence numbers rise, so one outside that range is damaged.
fn in_order(previous: Option<u64>, own: u64, next: Option<u64>) -> u64 {
    let least = previous.map_or(0, |previous| previous.saturating_add(1));
    match next.filter(|next| *next > least) {
        Some(next) => own.clamp(least, next - 1),
        None => own.max(least),
    }
}

fn batch_bytes(bytes: &[u8]) -> Option<usize> {
    Batch::parse(bytes).map(|batch| batch.bytes)
}

struct Batch<'a> {
    sequence: u64,
    items: &'a [u8],
    bytes: usize,
}

impl<'a> Batch<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let from = &mut &*bytes;
        let ([START], count, sequence) = (take(from)?, take(from)?, take(from)?) else { return None };
        let items = *from;
        for _ in 0..u32::from_le_bytes(count) {
            Item::take(from)?;
        }
        let items = &items[..items.len() - from.len()];
        let ([END], checksum, TRAILER) = (take(from)?, take(from)?, take(from)?) else { return None };
        let batch = Self { sequence: u64::from_le_bytes(sequence), items, bytes: bytes.len() - from.len() };
        (xxh3_64(items) == u64::from_le_bytes(checksum)).then_some(batch)
    }
}

struct Item<'a> {
    is_removal: bool,
    key: &'a [u8],
    stored: &'a [u8],
    /// The value's uncompressed size, if it is compressed.
    expanded_bytes: Option<usize>,
}

impl<'a> Item<'a> {
    fn take(from: &mut &'a [u8]) -> Option<Self> {
        let [ITEM, kind, compression] = take(from)? else { return None };
        let (_keyspace, key_bytes): ([_; 8], _) = (take(from)?, u16::from_le_bytes(take(from)?));
        let [value_bytes, stored_bytes] =
            [take(from)?, take(from)?].map(|size| u32::from_le_bytes(size) as usize);
        Some(Self {
            is_removal: kind != TYPE_VALUE,
            key: from.split_off(..usize::from(key_bytes))?,
            stored: from.split_off(..stored_bytes)?,
            expanded_bytes: (compression != COMPRESSION_NONE).then_some(value_bytes),
        })
    }
}
