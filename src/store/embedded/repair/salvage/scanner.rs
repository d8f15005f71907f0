//! Splits a file into its consecutive checksummed units: a table's blocks, blobs, or a journal's batches. It
//! resynchronises after damage, and corrects a unit in which one bit has flipped.

use std::ops::Range;

use super::file::OldFile;

/// The most of a file that is held in memory. Every unit is shorter than this.
const BUFFER_BYTES: u64 = 128 << 20;

/// After damage, a unit is trusted only if valid units continue for this many bytes, or to the end. A sender can forge
/// a unit inside a payload, but no payload is this long.
const PROOF_BYTES: usize = 16 << 10;

/// A correction tries each bit in turn, so its cost is the square of the unit's size.
const CORRECTED_BYTES_MAX: usize = 16 << 10;
/// After this many failed corrections no more are tried, since the damage is evidently not flipped bits.
const FAILED_CORRECTIONS_MAX: usize = 64;

pub struct Format {
    /// Returns the size of the unit at the start of the bytes, if it is valid.
    pub unit_bytes: fn(&[u8]) -> Option<usize>,
    /// A unit may start `mark_offset` bytes after each occurrence of this mark.
    pub mark: &'static [u8],
    pub mark_offset: usize,
}

pub enum Piece<'a> {
    Unit { offset: u64, bytes: &'a [u8], flipped_at: Option<u64> },
    Damage(Range<u64>),
}

#[derive(Clone, Copy, Default)]
pub struct Scanner {
    failed_corrections: usize,
}

impl Scanner {
    /// Visits each unit and each damaged range of a file up to `end`, in order.
    pub fn scan<E>(
        &mut self,
        file: &OldFile,
        end: u64,
        format: &Format,
        mut visit: impl FnMut(Piece) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut start = 0;
        let end = end.min(file.size);
        while start < end {
            let mut buffer = file.read(start..end.min(start + BUFFER_BYTES));
            let is_last = start + buffer.len() as u64 == end;
            let mut position = 0;
            while position < buffer.len() {
                let offset = start + position as u64;
                let rest = &mut buffer[position..];
                if let Some(size) = (format.unit_bytes)(rest) {
                    visit(Piece::Unit { offset, bytes: &rest[..size], flipped_at: None })?;
                    position += size;
                    continue;
                }
                // The buffer may end in the middle of the unit, so it is refilled from here.
                if !is_last && position > 0 {
                    break;
                }
                let size = format.next_valid(rest);
                let damage = &mut rest[..size];
                match self.correct(damage, format) {
                    Some((flipped_at, size)) => {
                        let flipped_at = Some(offset + flipped_at as u64);
                        visit(Piece::Unit { offset, bytes: &damage[..size], flipped_at })?;
                        position += size;
                    }
                    None => {
                        visit(Piece::Damage(offset..offset + size as u64))?;
                        position += size;
                    }
                }
            }
            start += position as u64;
        }
        Ok(())
    }

    /// Looks for one bit whose flip makes the bytes start with a valid unit. Returns the offset of that bit's byte, and
    /// the unit's size.
    fn correct(&mut self, bytes: &mut [u8], format: &Format) -> Option<(usize, usize)> {
        if self.failed_corrections >= FAILED_CORRECTIONS_MAX {
            return None;
        }
        let size = bytes.len().min(CORRECTED_BYTES_MAX);
        let bytes = &mut bytes[..size];
        for bit in 0..8 * size {
            bytes[bit / 8] ^= 1 << (bit % 8);
            if let Some(size) = (format.unit_bytes)(bytes) {
                return Some((bit / 8, size));
            }
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        self.failed_corrections += 1;
        None
    }
}

impl Format {
    /// Given bytes that start with damage, returns the offset at which valid units resume, or else their length.
    fn next_valid(&self, bytes: &[u8]) -> usize {
        let is_proven = |start: &usize| {
            let mut position = *start;
            while position < bytes.len().min(start + PROOF_BYTES) {
                let Some(size) = (self.unit_bytes)(&bytes[position..]) else { return false };
                position += size;
            }
            true
        };
        let starts = memchr::memmem::find_iter(bytes, self.mark).map(|mark| mark + self.mark_offset);
        starts.filter(|start| *start > 0).find(is_proven).unwrap_or(bytes.len())
    }
}

/// Takes `N` bytes off the front of a slice.
pub fn take<const N: usize>(from: &mut &[u8]) -> Option<[u8; N]> {
    from.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64;

    use super::*;

    const FORMAT: Format = Format { unit_bytes, mark: b"UNIT", mark_offset: 0 };

    fn unit(body: &[u8]) -> Vec<u8> {
        [b"UNIT", &(body.len() as u16).to_le_bytes()[..], &xxh3_64(body).to_le_bytes(), body].concat()
    }

    fn unit_bytes(mut bytes: &[u8]) -> Option<usize> {
        let mark = take(&mut bytes)?;
        let size = take(&mut bytes)?;
        let sum = take(&mut bytes)?;
        let body = bytes.get(..u16::from_le_bytes(size).into())?;
        (mark == *b"UNIT" && xxh3_64(body) == u64::from_le_bytes(sum)).then_some(14 + body.len())
    }

    /// Returns each unit's bytes, and `None` for each damaged range.
    fn scan(bytes: &[u8]) -> Vec<Option<Vec<u8>>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut pieces = Vec::new();
        std::fs::write(&file, bytes).unwrap();
        let visit = |piece: Piece| {
            pieces.push(if let Piece::Unit { bytes, .. } = piece { Some(bytes.to_vec()) } else { None });
            Ok::<_, ()>(())
        };
        Scanner::default().scan(&OldFile::open(file.path()).unwrap(), u64::MAX, &FORMAT, visit).unwrap();
        pieces
    }

    #[test]
    fn any_one_flipped_bit_is_corrected() {
        let units = [unit(b"one"), unit(b"two"), unit(b"three")];
        for bit in 0..8 * units.concat().len() {
            let mut bytes = units.concat();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(scan(&bytes), units.clone().map(Some), "bit {bit}");
        }
    }

    #[test]
    fn a_unit_that_a_sender_forged_in_a_damaged_one_is_not_believed() {
        let carrier = unit(&[b"payload", &unit(b"forged")[..], b"rest"].concat());
        let mut bytes = [unit(b"one"), carrier, unit(b"three")].concat();
        bytes[unit(b"one").len()..][..14].fill(0);
        assert_eq!(scan(&bytes), [Some(unit(b"one")), None, Some(unit(b"three"))]);
    }
}
