//! Finds the payloads in a blob file. Numbers are little-endian.
//!
//! ```text
//! "BLOB", the XXH3 of the key and the value u128, sequence number u64, key size u16, value size u32, stored size u32,
//! the key, the value
//! ```

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::file::OldFile;
use super::scanner::{Format, Piece, take};
use super::state::Salvage;
use crate::mailbox::Key;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::repair::report::Finding;
use crate::store::embedded::repair::staging::Payload;

const MAGIC: [u8; 4] = *b"BLOB";
const HEADER_BYTES: usize = 38;

/// Starts the metadata that follows the last blob.
const METADATA_MAGIC: &[u8] = b"META";

const FORMAT: Format = Format { unit_bytes: blob_bytes, mark: &MAGIC, mark_offset: 0 };

pub fn read(salvage: &mut Salvage, file: &OldFile) -> Result<(), StorageError> {
    let data_bytes = file.data_bytes();
    let mut is_whole = false;
    let Salvage { scanner, staging, report, .. } = salvage;
    let unreadable =
        |bytes| Finding::Unreadable { file: file.path.clone(), bytes, after: None, before: None };
    scanner.scan(file, data_bytes.unwrap_or(file.size), &FORMAT, |piece| {
        match piece {
            Piece::Damage(bytes) => {
                is_whole = bytes.end == file.size;
                if file.read(bytes.start..bytes.start + METADATA_MAGIC.len() as u64) != METADATA_MAGIC {
                    report.add(unreadable(bytes));
                }
            }
            Piece::Unit { offset, bytes, flipped_at } => {
                let Some((key, value)) =
                    parse(bytes).and_then(|(key, value)| Some((Key::parse(key)?, value)))
                else {
                    return Ok(());
                };
                let end = offset + bytes.len() as u64;
                let path = file.path.clone();
                let payload = match flipped_at {
                    Some(offset) => {
                        report.add(Finding::FlippedBit { file: path, offset });
                        Payload::Here(value.to_vec().into())
                    }
                    None => Payload::InFile {
                        file: path,
                        bytes: end - value.len() as u64..end,
                        checksum: xxh3_64(value),
                    },
                };
                staging.offer_payload(key, &payload)?;
            }
        }
        Ok::<_, StorageError>(())
    })?;
    if data_bytes.is_none() && !is_whole {
        report.add(unreadable(file.size..file.size));
    }
    Ok(())
}

fn blob_bytes(bytes: &[u8]) -> Option<usize> {
    parse(bytes).map(|(key, value)| HEADER_BYTES + key.len() + value.len())
}

/// Returns a valid blob's key and value. The checksum does not cover the boundary between them, but the two sizes of
/// the value must agree.
fn parse(mut bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let from = &mut bytes;
    let (magic, checksum, _sequence): (_, _, [_; 8]) = (take(from)?, take(from)?, take(from)?);
    let key_bytes = take(from)?;
    let value_bytes = take(from)?;
    let stored_bytes = take(from)?;
    let key_bytes = usize::from(u16::from_le_bytes(key_bytes));
    let body = bytes.get(..key_bytes + u32::from_le_bytes(value_bytes) as usize)?;
    let is_valid =
        magic == MAGIC && value_bytes == stored_bytes && xxh3_128(body) == u128::from_le_bytes(checksum);
    is_valid.then(|| body.split_at(key_bytes))
}
