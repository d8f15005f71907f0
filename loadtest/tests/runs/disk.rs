//! The slow disk, under programs that make one call each. `overload` puts the server on it.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use rouse_loadtest::disk::{Counts, Delays, SlowDisk};
use tempfile::TempDir;

use crate::harness::{SCRATCH, eventually};

/// Long enough for a program that was not held to have ended, on all but a very busy host.
const GRACE: Duration = Duration::from_millis(200);

fn disk_with_a_file() -> (TempDir, SlowDisk) {
    let folder = TempDir::new_in(SCRATCH).unwrap();
    fs::write(folder.path().join("file"), "text").unwrap();
    let disk = SlowDisk::new(folder.path()).unwrap();
    (folder, disk)
}

#[test]
fn a_hung_sync_is_counted_and_ends_when_the_delay_is_lifted() {
    let (folder, disk) = disk_with_a_file();
    for (syncs, arguments) in [(1, &["file"][..]), (2, &["--data", "file"])] {
        disk.set(Delays { sync: Delays::HANG, ..Delays::default() });
        let mut sync =
            Command::new("sync").args(arguments).current_dir(&folder).envs(disk.env()).spawn().unwrap();
        eventually(|| (disk.counts() == Counts { reads: 0, syncs }).then_some(()));
        sleep(GRACE);
        assert_eq!(sync.try_wait().unwrap(), None);
        disk.set(Delays::default());
        assert!(sync.wait().unwrap().success());
    }
}

#[test]
fn a_write_waits_for_bandwidth() {
    let (folder, disk) = disk_with_a_file();
    disk.set(Delays { write_bytes_per_second: Some(0), ..Delays::default() });
    // With these flags it calls `write`, and does not have the kernel make the copy.
    let arguments = ["--reflink=never", "--sparse=always", "file", "copy"];
    let mut cp = Command::new("cp").args(arguments).current_dir(&folder).envs(disk.env()).spawn().unwrap();
    let copy = || fs::read_to_string(folder.path().join("copy")).ok();
    eventually(copy);
    sleep(GRACE);
    assert_eq!(copy().unwrap(), "");
    disk.set(Delays { write_bytes_per_second: Some(1000), ..Delays::default() });
    assert!(cp.wait().unwrap().success());
    assert_eq!(copy().unwrap(), "text");
}
