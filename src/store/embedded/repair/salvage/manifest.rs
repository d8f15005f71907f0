//! The list of a keyspace's tables and blob files. `inspection.rs` shows where it is.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_128;

use super::scanner::take;

/// Each file, with its checksum.
pub struct Manifest(BTreeMap<PathBuf, u128>);

impl Manifest {
    /// `None` if it is missing or damaged.
    pub fn read(keyspace: &Path) -> Option<Self> {
        let current = fs::read(keyspace.join("current")).ok()?;
        let current = &mut &current[..];
        let path = keyspace.join(format!("v{}", u64::from_le_bytes(take(current)?)));
        if xxh3_128(&fs::read(&path).ok()?) != u128::from_le_bytes(take(current)?) {
            return None;
        }
        let archive = sfa::Reader::new(&path).ok()?;
        let section = |name: &[u8]| {
            let mut bytes = Vec::new();
            archive.toc().section(name)?.buf_reader(&path).ok()?.read_to_end(&mut bytes).ok()?;
            Some(bytes)
        };
        let mut files = BTreeMap::new();
        let mut list = |folder: &str, from: &mut &[u8]| {
            let (number, _checksum_kind, checksum): (_, [_; 1], _) = (take(from)?, take(from)?, take(from)?);
            let path = keyspace.join(folder).join(u64::from_le_bytes(number).to_string());
            files.insert(path, u128::from_le_bytes(checksum));
            Some(())
        };
        let (tables, blobs) = (section(b"tables")?, section(b"blob_files")?);
        let (tables, blobs) = (&mut &tables[..], &mut &blobs[..]);
        for _level in 0..u8::from_le_bytes(take(tables)?) {
            for _run in 0..u8::from_le_bytes(take(tables)?) {
                for _table in 0..u32::from_le_bytes(take(tables)?) {
                    list("tables", tables)?;
                    // Only payloads are ingested, and so have this offset to their sequence numbers.
                    let _sequence: [_; 8] = take(tables)?;
                }
            }
        }
        for _blob in 0..u32::from_le_bytes(take(blobs)?) {
            list("blobs", blobs)?;
        }
        Some(Self(files))
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.keys()
    }

    pub fn checksum(&self, file: &Path) -> Option<u128> {
        self.0.get(file).copied()
    }
}
