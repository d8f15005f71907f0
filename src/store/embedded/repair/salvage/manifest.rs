//! A verified list of a keyspace's tables and blob files. `inspection.rs` shows the folder layout.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_128;

use crate::store::embedded::manifest::{read_current, read_manifest};

/// Each file, with its checksum.
pub struct Manifest(BTreeMap<PathBuf, u128>);

impl Manifest {
    /// Returns `None` if the manifest is missing or damaged.
    pub fn read(keyspace: &Path) -> Option<Self> {
        let (number, checksum) = read_current(&keyspace.join("current")).ok()?;
        let path = keyspace.join(format!("v{number}"));
        if xxh3_128(&fs::read(&path).ok()?) != checksum {
            return None;
        }
        Some(Self(read_manifest(&path, keyspace).ok()?.into_iter().collect()))
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.keys()
    }

    pub fn checksum(&self, file: &Path) -> Option<u128> {
        self.0.get(file).copied()
    }
}
