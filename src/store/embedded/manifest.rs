//! Reads fjall's lists of a keyspace's tables and blob files. `inspection.rs` shows where those are.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

/// A manifest, a table or a blob file ends with a list of its sections. That starts with this, and then their number.
const SECTIONS_MAGIC: &[u8] = b"TOC!";
const SECTIONS_MAX: u32 = 64;
const SECTIONS_BYTES_MAX: u64 = 4096;

/// A file, and what its checksum should be.
pub type Listed = (PathBuf, u128);

/// sfa allocates for the number of sections before it looks at their checksum, so one flipped bit could end the process.
pub fn open_archive(path: &Path) -> io::Result<sfa::Reader> {
    let (mut file, mut tail) = (File::open(path)?, Vec::new());
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(SECTIONS_BYTES_MAX)))?;
    file.read_to_end(&mut tail)?;
    let start = memchr::memmem::rfind(&tail, SECTIONS_MAGIC).ok_or(io::ErrorKind::InvalidData)?;
    if u32::from_le_bytes(take(&mut &tail[start + SECTIONS_MAGIC.len()..])?) > SECTIONS_MAX {
        return Err(io::ErrorKind::InvalidData.into());
    }
    sfa::Reader::new(path).map_err(|error| match error {
        sfa::Error::Io(error) if error.kind() != io::ErrorKind::InvalidInput => error,
        _ => io::ErrorKind::InvalidData.into(),
    })
}

/// Gives the number of a keyspace's manifest, and its checksum.
pub fn read_current(path: &Path) -> io::Result<(u64, u128)> {
    let file = &mut File::open(path)?;
    Ok((u64::from_le_bytes(take(file)?), u128::from_le_bytes(take(file)?)))
}

/// Its tables are in runs, and those in levels.
pub fn read_manifest(path: &Path, keyspace: &Path) -> io::Result<Vec<Listed>> {
    let archive = open_archive(path)?;
    let open = |name: &[u8]| archive.toc().section(name).ok_or(io::ErrorKind::InvalidData)?.buf_reader(path);
    let listed = |folder, number, sum| {
        (keyspace.join(folder).join(u64::from_le_bytes(number).to_string()), u128::from_le_bytes(sum))
    };
    let section = &mut open(b"tables")?;
    let mut tables = Vec::new();
    for _level in 0..u8::from_le_bytes(take(section)?) {
        for _run in 0..u8::from_le_bytes(take(section)?) {
            for _table in 0..u32::from_le_bytes(take(section)?) {
                let (number, _kind, sum, _sequence): (_, [_; 1], _, [_; 8]) =
                    (take(section)?, take(section)?, take(section)?, take(section)?);
                tables.push(listed("tables", number, sum));
            }
        }
    }
    let blobs = &mut open(b"blob_files")?;
    for _blob in 0..u32::from_le_bytes(take(blobs)?) {
        let (number, _kind, sum): (_, [_; 1], _) = (take(blobs)?, take(blobs)?, take(blobs)?);
        tables.push(listed("blobs", number, sum));
    }
    if section.fill_buf()?.is_empty() { Ok(tables) } else { Err(io::ErrorKind::InvalidData.into()) }
}

fn take<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}
