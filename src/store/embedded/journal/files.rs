//! Segments as files in a folder, each named `<thread>-<number>.jnl`.
//!
//! Segments are written with `O_DIRECT` where the file system supports it. They are read only after a crash or for a
//! backup, so the page cache would add little but the cost of write-back.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{OFlags, fcntl_setfl};

use crate::store::embedded::disk::{BLOCK_BYTES, Segment, SegmentName, Segments};
use crate::store::embedded::page_cache::drop_pages;

pub struct SegmentFolder(pub PathBuf);

impl SegmentFolder {
    pub fn path(&self, SegmentName { thread, number }: SegmentName) -> PathBuf {
        self.0.join(format!("{thread}-{number}.jnl"))
    }
}

fn parse(file_name: &str) -> Option<SegmentName> {
    let (thread, number) = file_name.strip_suffix(".jnl")?.split_once('-')?;
    Some(SegmentName { thread: thread.parse().ok()?, number: number.parse().ok()? })
}

impl Segments for SegmentFolder {
    fn list(&self) -> io::Result<Vec<SegmentName>> {
        let entries = fs::read_dir(&self.0)?.collect::<io::Result<Vec<_>>>()?;
        Ok(entries.iter().filter_map(|entry| parse(entry.file_name().to_str()?)).collect())
    }

    fn read(&self, name: SegmentName) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.path(name))?;
        let mut bytes = Vec::new();
        drop_pages(&file)?;
        file.read_to_end(&mut bytes).map(|_| bytes)
    }

    fn create(&self, name: SegmentName) -> io::Result<Box<dyn Segment>> {
        let file = File::create(self.path(name))?;
        File::open(&self.0)?.sync_all()?;
        Ok(Box::new(SegmentFile::new(file)?))
    }

    fn open(&self, name: SegmentName) -> io::Result<Box<dyn Segment>> {
        Ok(Box::new(SegmentFile::new(File::options().write(true).open(self.path(name))?)?))
    }

    fn remove(&self, name: SegmentName) -> io::Result<()> {
        fs::remove_file(self.path(name))
    }
}

/// The most that one system call writes.
const BUFFER_BYTES: usize = 256 << 10;

struct SegmentFile {
    file: File,
    is_direct: bool,
    file_bytes: usize,
    /// The file offset of the next append.
    offset: usize,
    /// Direct I/O writes whole blocks from aligned memory. The buffer starts with the block that contains `offset`.
    buffer: AlignedBuffer,
}

struct AlignedBuffer(Vec<u8>);

impl AlignedBuffer {
    fn zeroed() -> Self {
        Self(vec![0; BUFFER_BYTES + BLOCK_BYTES])
    }

    fn bytes(&mut self) -> &mut [u8] {
        let start = self.0.as_ptr().addr().next_multiple_of(BLOCK_BYTES) - self.0.as_ptr().addr();
        &mut self.0[start..][..BUFFER_BYTES]
    }
}

impl SegmentFile {
    fn new(file: File) -> io::Result<Self> {
        let is_direct = fcntl_setfl(&file, OFlags::DIRECT).is_ok();
        let file_bytes = file.metadata()?.len() as usize;
        Ok(Self { file, is_direct, file_bytes, offset: 0, buffer: AlignedBuffer::zeroed() })
    }
}

/// Falls back to buffered I/O on file systems that accept `O_DIRECT` but then reject the write.
fn write_blocks(file: &File, is_direct: &mut bool, blocks: &[u8], offset: usize) -> io::Result<()> {
    match file.write_all_at(blocks, offset as u64) {
        Err(error) if *is_direct && error.kind() == io::ErrorKind::InvalidInput => {
            *is_direct = false;
            fcntl_setfl(file, OFlags::empty())?;
            file.write_all_at(blocks, offset as u64)
        }
        outcome => outcome,
    }
}

impl Segment for SegmentFile {
    fn grow(&mut self, bytes: usize) -> io::Result<()> {
        let mut zeros = AlignedBuffer::zeroed();
        while self.file_bytes < bytes {
            let size = BUFFER_BYTES.min(bytes - self.file_bytes);
            write_blocks(&self.file, &mut self.is_direct, &zeros.bytes()[..size], self.file_bytes)?;
            self.file_bytes += size;
        }
        Ok(())
    }

    fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let buffer = self.buffer.bytes();
        while !bytes.is_empty() {
            let kept = self.offset % BLOCK_BYTES;
            let (part, rest) = bytes.split_at(bytes.len().min(BUFFER_BYTES - kept));
            let end = kept + part.len();
            let blocks_end = (kept + part.len()).next_multiple_of(BLOCK_BYTES);
            buffer[kept..end].copy_from_slice(part);
            buffer[end..blocks_end].fill(0);
            write_blocks(&self.file, &mut self.is_direct, &buffer[..blocks_end], self.offset - kept)?;
            buffer.copy_within(end - end % BLOCK_BYTES..end, 0);
            self.offset += part.len();
            bytes = rest;
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn appends_of_any_size_lie_end_to_end() {
        let temporary = tempfile::tempdir().unwrap();
        let name = SegmentName { thread: 3, number: 7 };
        let folder = SegmentFolder(temporary.path().into());
        let mut segment = folder.create(name).unwrap();
        let mut expected = Vec::new();
        segment.grow(4 * BUFFER_BYTES).unwrap();
        for size in [1, BLOCK_BYTES - 1, BLOCK_BYTES, 100, 2 * BUFFER_BYTES + 5, BUFFER_BYTES - 105, 9] {
            let bytes = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(1..)).take(size));
            segment.append(&bytes).unwrap();
            expected.extend(bytes);
        }
        expected.resize(4 * BUFFER_BYTES, 0);
        assert!(folder.list().unwrap() == [name] && folder.read(name).unwrap() == expected);
    }
}
