//! Reads fjall's manifests, which list a keyspace's tables and blob files. `inspection.rs` shows the folder layout.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::fjall_format::read_array;

/// A manifest, table or blob file ends with a list of its sections, which starts with this magic and a count.
const SECTIONS_MAGIC: &[u8] = b"TOC!";
const SECTIONS_MAX: u32 = 64;
const SECTIONS_BYTES_MAX: u64 = 4096;

/// A file that a manifest lists, and its expected checksum.
pub type ListedFile = (PathBuf, u128);

/// Opens a file's list of sections. The count is checked first: sfa allocates for it before verifying the checksum, so
/// one flipped bit could abort the process.
pub fn open_archive(path: &Path) -> io::Result<sfa::Reader> {
    let mut file = File::open(path)?;
    let mut tail = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(SECTIONS_BYTES_MAX)))?;
    file.read_to_end(&mut tail)?;
    let start = memchr::memmem::rfind(&tail, SECTIONS_MAGIC).ok_or(io::ErrorKind::InvalidData)?;
    if u32::from_le_bytes(read_array(&mut &tail[start + SECTIONS_MAGIC.len()..])?) > SECTIONS_MAX {
        return Err(io::ErrorKind::InvalidData.into());
    }
    sfa::Reader::new(path).map_err(|error| match error {
        sfa::Error::Io(error) if error.kind() != io::ErrorKind::InvalidInput => error,
        _ => io::ErrorKind::InvalidData.into(),
    })
}

/// Reads a keyspace's `current` file, and returns the number and the checksum of its manifest.
pub fn read_current(path: &Path) -> io::Result<(u64, u128)> {
    let file = &mut File::open(path)?;
    Ok((u64::from_le_bytes(read_array(file)?), u128::from_le_bytes(read_array(file)?)))
}

/// Lists the files in a manifest, which groups its tables into runs, and its runs into levels.
pub fn read_manifest(path: &Path, keyspace: &Path) -> io::Result<Vec<ListedFile>> {
    let archive = open_archive(path)?;
    let open = |name: &[u8]| archive.toc().section(name).ok_or(io::ErrorKind::InvalidData)?.buf_reader(path);
    let listed = |folder, number, sum| {
        (keyspace.join(folder).join(u64::from_le_bytes(number).to_string()), u128::from_le_bytes(sum))
    };
    let section = &mut open(b"tables")?;
    let mut tables = Vec::new();
    for _level in 0..u8::from_le_bytes(read_array(section)?) {
        for _run in 0..u8::from_le_bytes(read_array(section)?) {
            for _table in 0..u32::from_le_bytes(read_array(section)?) {
                let (number, _kind, sum, _sequence): (_, [_; 1], _, [_; 8]) =
                    (read_array(section)?, read_array(section)?, read_array(section)?, read_array(section)?);
                tables.push(listed("tables", number, sum));
            }
        }
    }
    let blobs = &mut open(b"blob_files")?;
    for _blob in 0..u32::from_le_bytes(read_array(blobs)?) {
        let (number, _kind, sum): (_, [_; 1], _) =
            (read_array(blobs)?, read_array(blobs)?, read_array(blobs)?);
        tables.push(listed("blobs", number, sum));
    }
    if section.fill_buf()?.is_empty() { Ok(tables) } else { Err(io::ErrorKind::InvalidData.into()) }
}
