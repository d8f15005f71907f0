//! The files that `rouse device` and `rouse send` keep between runs.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// `$XDG_STATE_HOME/rouse`, so that commands run in different folders find the same files.
pub fn folder() -> PathBuf {
    let variable = |name| std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
    let state = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    state.map_or(".rouse".into(), |state| state.join("rouse"))
}

/// Opens a file that only its owner can read, and creates it and its folder if necessary.
pub fn open_private(path: &Path) -> io::Result<File> {
    create_parent_folder(path)?;
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

pub fn create_parent_folder(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| DirBuilder::new().recursive(true).mode(0o700).create(folder))
}
