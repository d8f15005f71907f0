//! Splits a file into its checksummed units, which lie end to end: a table's blocks, blobs, or a journal's batches.
//! It finds its place again after damage, and corrects a unit in which one bit has flipped.

use std::ops::Range;

use super::file::OldFile;

/// The most of a file that is in memory. No unit is as long.
const WINDOW_BYTES: u64 = 128 << 20;

/// After damage, a unit is believed only if sound ones follow for this long, or to the end. A sender can put what looks
/// like a unit in a payload, but no payload is as long.
const PROOF_BYTES: usize = 16 << 10;

/// A correction tries each bit in turn, so its cost is the square of the unit's size.
const CORRECTED_BYTES_MAX: usize = 16 << 10;
/// Where so many corrections have failed, the damage is of another kind.
const FAILED_CORRECTIONS_MAX: usize = 64;

pub struct Format {
    /// The size of the unit that these bytes start with, if it is sound.
    pub unit_bytes: fn(&[u8]) -> Option<usize>,
    /// A unit may start at `mark_offset` bytes after each of these.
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
    /// Visits all of a file up to `end`, in order.
    pub fn scan<E>(
        &mut self,
        file: &OldFile,
        end: u64,
        format: &Format,
        mut visit: impl FnMut(Piece) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut start, end) = (0, end.min(file.size));
        while start < end {
            let mut window = file.read(start..end.min(start + WINDOW_BYTES));
            let (is_last, mut place) = (start + window.len() as u64 == end, 0);
            while place < window.len() {
                let (offset, rest) = (start + place as u64, &mut window[place..]);
                if let Some(size) = (format.unit_bytes)(rest) {
                    visit(Piece::Unit { offset, bytes: &rest[..size], flipped_at: None })?;
                    place += size;
                    continue;
                }
                // The window may end within the unit.
                if !is_last && place > 0 {
                    break;
                }
                let size = format.next_sound(rest);
                let damage = &mut rest[..size];
                match self.correct(damage, format) {
                    Some((flipped_at, size)) => {
                        let flipped_at = Some(offset + flipped_at as u64);
                        visit(Piece::Unit { offset, bytes: &damage[..size], flipped_at })?;
                        place += size;
                    }
                    None => {
                        visit(Piece::Damage(offset..offset + size as u64))?;
                        place += size;
                    }
                }
            }
            start += place as u64;
        }
        Ok(())
    }

    /// Flips back the one bit that makes the bytes start with a sound unit. Gives its byte, and the unit's size.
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
    /// Where sound units start again in bytes that start with damage, or else their end.
    fn next_sound(&self, bytes: &[u8]) -> usize {
        let is_proven = |start: &usize| {
            let mut place = *start;
            while place < bytes.len().min(start + PROOF_BYTES) {
                let Some(size) = (self.unit_bytes)(&bytes[place..]) else { return false };
                place += size;
            }
            true
        };
        let starts = memchr::memmem::find_iter(bytes, self.mark).map(|mark| mark + self.mark_offset);
        starts.filter(|start| *start > 0).find(is_proven).unwrap_or(bytes.len())
    }
}

/// Takes some bytes off the front.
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
        let (mark, size, sum) = (take(&mut bytes)?, take(&mut bytes)?, take(&mut bytes)?);
        let body = bytes.get(..u16::from_le_bytes(size).into())?;
        (mark == *b"UNIT" && xxh3_64(body) == u64::from_le_bytes(sum)).then_some(14 + body.len())
    }

    /// `None` stands for damage.
    fn scan(bytes: &[u8]) -> Vec<Option<Vec<u8>>> {
        let (file, mut pieces) = (tempfile::NamedTempFile::new().unwrap(), Vec::new());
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
