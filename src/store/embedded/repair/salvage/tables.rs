//! Reads a table block by block, so that its index, its filter and its metadata are not needed.

use std::ops::Range;

use lsm_tree::coding::Decode;
use lsm_tree::table::block::decoder::ParsedItem;
use lsm_tree::table::block::{BlockType, Header};
use lsm_tree::table::{Block, DataBlock};
use lsm_tree::{InternalValue, ValueType};
use xxhash_rust::xxh3::xxh3_128;

use super::file::OldFile;
use super::scanner::{Format, Piece};
use super::state::Salvage;
use crate::mailbox::Key;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::repair::report::Finding;

const FORMAT: Format = Format { unit_bytes: block_bytes, mark: &lsm_tree::file::MAGIC_BYTES, mark_offset: 0 };

pub fn read(salvage: &mut Salvage, file: &OldFile) -> Result<(), StorageError> {
    let data_bytes = file.data_bytes();
    let mut scanner = salvage.scanner;
    let mut last_key = None;
    let mut is_past_data = false;
    // Damage is reported once the key that follows it is known.
    let mut damage: Option<Range<u64>> = None;
    let unreadable =
        |bytes, after, before| Finding::Unreadable { file: file.path.clone(), bytes, after, before };
    scanner.scan(file, data_bytes.unwrap_or(file.size), &FORMAT, |piece| {
        if is_past_data {
            return Ok(());
        }
        match piece {
            Piece::Damage(bytes) => damage.get_or_insert(bytes.clone()).end = bytes.end,
            Piece::Unit { bytes, flipped_at, .. } => {
                if let Some(offset) = flipped_at {
                    salvage.report.add(Finding::FlippedBit { file: file.path.clone(), offset });
                }
                let items = items_of(bytes);
                is_past_data = items.is_none();
                for InternalValue { key, value } in items.into_iter().flatten() {
                    let previous = std::mem::replace(&mut last_key, Key::parse(&key.user_key));
                    if let Some(bytes) = damage.take() {
                        salvage.report.add(unreadable(bytes, previous, last_key));
                    }
                    // Pointers to blobs are skipped, since each blob is stored with its key.
                    if key.value_type != ValueType::Indirection {
                        salvage.offer(&key.user_key, key.seqno, (!key.is_tombstone()).then_some(&value))?;
                    }
                }
            }
        }
        Ok::<_, StorageError>(())
    })?;
    salvage.scanner = scanner;
    let is_cut_short = data_bytes.is_none() && !is_past_data;
    if let Some(bytes) = damage.or(is_cut_short.then_some(file.size..file.size)) {
        salvage.report.add(unreadable(bytes, last_key, None));
    }
    Ok(())
}

fn block_bytes(mut bytes: &[u8]) -> Option<usize> {
    let header = Header::decode_from(&mut bytes).ok()?;
    let body = bytes.get(..header.data_length as usize)?;
    (xxh3_128(body) == header.checksum.into_u128()).then_some(Header::serialized_len() + body.len())
}

/// Decodes a data block. Returns `None` for any other kind of block.
fn items_of(mut block: &[u8]) -> Option<Vec<InternalValue>> {
    let header =
        Header::decode_from(&mut block).ok().filter(|header| header.block_type == BlockType::Data)?;
    // Only the table's metadata says whether it is compressed. But uncompressed bytes would not decompress to exactly
    // this size.
    let size = header.uncompressed_length as usize;
    let expanded = lz4_flex::decompress(block, size).ok().filter(|expanded| expanded.len() == size);
    let block = DataBlock::new(Block { header, data: expanded.as_deref().unwrap_or(block).into() });
    Some(block.iter().map(|item| item.materialize(block.as_slice())).collect())
}
