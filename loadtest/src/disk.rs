//! A slow or hung disk for a server under test, made by loading `preload/slow_disk.rs` into it.
//!
//! It acts on the C library's `pread64`, `fsync`, `fdatasync`, `write` and `pwrite64`, for regular files. Those are
//! how the store reads its tables, syncs and writes. The sequential reads of a start or a compaction are not slowed.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/slow_disk.so"));
const LIBRARY_FILE: &str = "slow-disk.so";

/// This file holds the library's `Control`: the three delays, then the two counts, each a native `u64`.
const CONTROL_FILE: &str = "slow-disk.control";
const READS_OFFSET: u64 = 24;
const SYNCS_OFFSET: u64 = 32;
const CONTROL_BYTES: u64 = 40;

/// What is added to each call. Calls on different threads wait side by side, but share the rate of writing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Delays {
    pub read: Duration,
    pub sync: Duration,
    /// With `Some(0)`, writes hang.
    pub write_bytes_per_second: Option<u64>,
}

impl Delays {
    /// A call with this delay blocks until the delay is changed.
    pub const HANG: Duration = Duration::MAX;
}

/// The calls that have begun, including any that are still waiting.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub reads: u64,
    pub syncs: u64,
}

pub struct SlowDisk {
    folder: PathBuf,
    control: File,
}

impl SlowDisk {
    /// Writes the library and its control file in `folder`, with no delays.
    pub fn new(folder: &Path) -> io::Result<Self> {
        let folder = path::absolute(folder)?;
        if folder.as_os_str().as_encoded_bytes().iter().any(|byte| b" :".contains(byte)) {
            let why = "LD_PRELOAD cannot name a path with a space or a colon";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        }
        // Writing over another `SlowDisk`'s files would crash a process that has them mapped.
        let control = File::create_new(folder.join(CONTROL_FILE))?;
        control.set_len(CONTROL_BYTES)?;
        fs::write(folder.join(LIBRARY_FILE), LIBRARY)?;
        let disk = Self { folder, control };
        disk.write(Delays::default()).map(|()| disk)
    }

    /// The variables that put a process on this disk.
    pub fn env(&self) -> Vec<(&'static str, OsString)> {
        let file = |name| self.folder.join(name).into();
        vec![("LD_PRELOAD", file(LIBRARY_FILE)), ("SLOW_DISK_CONTROL", file(CONTROL_FILE))]
    }

    /// Takes effect at once, even on calls that are already waiting.
    pub fn set(&self, delays: Delays) {
        self.write(delays).expect("the control file is open, and has its space");
    }

    pub fn counts(&self) -> Counts {
        Counts { reads: self.count(READS_OFFSET), syncs: self.count(SYNCS_OFFSET) }
    }

    fn write(&self, Delays { read, sync, write_bytes_per_second }: Delays) -> io::Result<()> {
        let nanoseconds = |delay: Duration| u64::try_from(delay.as_nanos()).unwrap_or(u64::MAX);
        let words = [nanoseconds(read), nanoseconds(sync), write_bytes_per_second.unwrap_or(u64::MAX)];
        self.control.write_all_at(words.map(u64::to_ne_bytes).as_flattened(), 0)
    }

    fn count(&self, offset: u64) -> u64 {
        let read = || {
            let mut word = [0; 8];
            self.control.read_exact_at(&mut word, offset).expect("the control file is open, and whole");
            u64::from_ne_bytes(word)
        };
        // The kernel may copy a word in parts while it changes, so it is read until it repeats.
        let mut last = read();
        loop {
            match read() {
                count if count == last => return count,
                count => last = count,
            }
        }
    }
}
