//! The format of a journal frame. Numbers are little-endian.
//!
//! ```text
//! run u64, checksum u64, number u64, synced u64, size u64, and then that many bytes of writes
//! a write: the key's size u8, the key, the value's size u32 (all ones for a removal), the value
//! ```
//!
//! `synced` is the last frame that was known to be durable when this one was written. The checksum is the XXH3 of
//! everything after it, seeded with the run's id.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::mailbox::Key;

const HEADER_BYTES: usize = 40;
const CHECKED_FROM: usize = 16;
const REMOVAL: u32 = u32::MAX;

/// A frame that is being filled.
#[derive(Default)]
pub struct Frame(Vec<u8>);

impl Frame {
    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Empties the frame, and keeps its allocation for the next one.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn push(&mut self, key: &Key, value: Option<&[u8]>) {
        if self.0.is_empty() {
            self.0.extend_from_slice(&[0; HEADER_BYTES]);
        }
        self.0.push(key.bytes().len() as u8);
        self.0.extend_from_slice(key.bytes());
        self.0.extend_from_slice(&value.map_or(REMOVAL, |value| value.len() as u32).to_le_bytes());
        self.0.extend_from_slice(value.unwrap_or_default());
    }

    /// Fills in the header of a frame that is not empty.
    pub(super) fn seal(&mut self, run: u64, number: u64, synced: u64) -> &[u8] {
        let fields = [number, synced, (self.0.len() - HEADER_BYTES) as u64].map(u64::to_le_bytes);
        self.0[CHECKED_FROM..HEADER_BYTES].copy_from_slice(fields.as_flattened());
        let checksum = xxh3_64_with_seed(&self.0[CHECKED_FROM..], run);
        self.0[..CHECKED_FROM].copy_from_slice([run, checksum].map(u64::to_le_bytes).as_flattened());
        &self.0
    }
}

pub(super) struct StoredFrame<'a> {
    pub number: u64,
    pub synced: u64,
    /// The whole frame, including its header.
    pub bytes: &'a [u8],
}

impl<'a> StoredFrame<'a> {
    /// Finds every intact frame of a run in a segment, including those that follow a torn or damaged frame.
    pub fn find_all(mut segment: &'a [u8], run: u64) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            loop {
                segment = &segment[memchr::memmem::find(segment, &run.to_le_bytes())?..];
                let frame = Self::read(segment, run);
                segment = &segment[frame.as_ref().map_or(1, |frame| frame.bytes.len())..];
                if frame.is_some() {
                    return frame;
                }
            }
        })
    }

    fn read(bytes: &'a [u8], run: u64) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let [_, checksum, number, synced, size] =
            std::array::from_fn(|index| u64::from_le_bytes(header.as_chunks().0[index]));
        let body = rest.get(..usize::try_from(size).ok()?)?;
        let is_whole = xxh3_64_with_seed(&bytes[CHECKED_FROM..HEADER_BYTES + body.len()], run) == checksum;
        is_whole.then_some(Self { number, synced, bytes: &bytes[..HEADER_BYTES + body.len()] })
    }

    pub fn writes(&self) -> impl Iterator<Item = (Key, Option<&'a [u8]>)> + use<'a> {
        let mut rest = &self.bytes[HEADER_BYTES..];
        std::iter::from_fn(move || {
            let key_size = usize::from(*rest.split_off_first()?);
            let key = Key::parse(rest.split_off(..key_size)?)?;
            match u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?) {
                REMOVAL => Some((key, None)),
                size => Some((key, Some(rest.split_off(..size as usize)?))),
            }
        })
    }
}
