//! Drops cached pages, so that recovery reads what is on the disk and not what the kernel has cached.
//!
//! When a sync fails, Linux marks the pages that it could not write as clean and keeps them. They read as if they had
//! been written, and no later sync writes them.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use rustix::fs::{Advice, fadvise};

pub fn drop_pages(file: &File) -> io::Result<()> {
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// Drops the pages of fjall's journals and manifests. Tables keep theirs, since no manifest lists a table whose sync
/// failed.
pub fn drop_store_pages(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            drop_pages(&File::open(entry.path())?)?;
        } else if entry.file_type()?.is_dir() && entry.file_name() != "tables" && entry.file_name() != "blobs"
        {
            drop_store_pages(&entry.path())?;
        }
    }
    Ok(())
}
