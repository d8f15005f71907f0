//! Tests whether a failed disk can be written again, while the store keeps serving reads.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::io::Errno;

const PROBE_FILE: &str = "probe";

/// The size of the probe file. A smaller one might fit under a quota or a limit that a journal's first segment does not.
const PROBE_BYTES: usize = 1 << 20;

/// Checks that the disk has `needed_bytes` free, and then writes and syncs a file in the data directory.
pub fn probe(directory: &Path, needed_bytes: u64) -> io::Result<()> {
    let volume = rustix::fs::statvfs(directory)?;
    if volume.f_bavail * volume.f_frsize < needed_bytes {
        return Err(Errno::NOSPC.into());
    }
    let path = directory.join(PROBE_FILE);
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&path)?;
    fs::remove_file(path)?;
    // Zeros would take no room on a file system that compresses.
    let mut noise = vec![0; PROBE_BYTES];
    fastrand::Rng::new().fill(&mut noise);
    file.write_all(&noise)?;
    file.sync_data()
}
