//! A file of the damaged store, which may have unreadable sectors.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::Xxh3Default;

use crate::store::embedded::manifest::open_archive;

const PAGE_BYTES: usize = 4096;
const CHUNK_BYTES: u64 = 1 << 20;

pub struct OldFile {
    pub path: PathBuf,
    pub size: u64,
    file: File,
}

impl OldFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { path: path.to_owned(), size: file.metadata()?.len(), file })
    }

    /// An unreadable page is returned as zeros, which the checksums then catch.
    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; range.end.min(self.size).saturating_sub(range.start) as usize];
        if self.file.read_exact_at(&mut bytes, range.start).is_err() {
            for (page, offset) in bytes.chunks_mut(PAGE_BYTES).zip(range.step_by(PAGE_BYTES)) {
                if self.file.read_exact_at(page, offset).is_err() {
                    page.fill(0);
                }
            }
        }
        bytes
    }

    fn chunks(&self) -> impl DoubleEndedIterator<Item = (u64, Vec<u8>)> {
        let starts = (0..self.size.div_ceil(CHUNK_BYTES)).map(|index| index * CHUNK_BYTES);
        starts.map(|start| (start, self.read(start..start + CHUNK_BYTES)))
    }

    /// The file's checksum, computed as for a manifest.
    pub fn checksum(&self) -> u128 {
        let mut hasher = Xxh3Default::new();
        for (_, chunk) in self.chunks() {
            hasher.update(&chunk);
        }
        hasher.digest128()
    }

    /// The file's size without its trailing zeros.
    pub fn written_bytes(&self) -> u64 {
        let zeros = vec![0; CHUNK_BYTES as usize];
        let mut written = self.chunks().rev().filter(|(_, chunk)| *chunk != zeros[..chunk.len()]);
        let end = |(start, chunk): (u64, Vec<u8>)| {
            Some(start + chunk.iter().rposition(|byte| *byte != 0)? as u64 + 1)
        };
        written.next().and_then(end).unwrap_or(0)
    }

    /// The size of the first section, which holds the records, or `None` if the list of sections is damaged.
    pub fn data_bytes(&self) -> Option<u64> {
        Some(open_archive(&self.path).ok()?.toc().section(b"data")?.len())
    }
}
