//! The real files: killed at any moment, damaged, and written by an earlier release.

mod damage;
pub mod kills;
mod power_cut;
pub mod released;
mod threads;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::Server;

/// Every file under a folder.
fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

fn has_mail_in_tables(server: &Server) -> bool {
    fs::read_dir(server.path("rouse-data/store/keyspaces/3/blobs")).is_ok_and(|blobs| blobs.count() > 0)
}

#[track_caller]
fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}
