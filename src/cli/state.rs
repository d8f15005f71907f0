//! The files that `rouse device` and `rouse send` keep between runs.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::model::random;

/// `$XDG_STATE_HOME/rouse`, so that commands run in different folders find the same files.
pub fn folder() -> PathBuf {
    let set = |name| std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
    let state = set("XDG_STATE_HOME").or_else(|| Some(set("HOME")?.join(".local/state")));
    state.map_or(".rouse".into(), |state| state.join("rouse"))
}

/// Opens a file that only its owner can read, and makes it and its folder if need be.
pub fn open_private(path: &Path) -> io::Result<File> {
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    }
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

const IDENTITY_VERSION: u32 = 1;

/// What makes a restarted `rouse device` the same device, with the same URL and its waiting mail.
#[derive(Deserialize, Serialize)]
pub struct Identity {
    version: u32,
    pub uatoken: Option<String>,
    pub watoken: String,
}

/// Locked while its device runs.
pub struct IdentityFile {
    file: File,
    path: PathBuf,
    pub identity: Identity,
}

impl IdentityFile {
    /// The first of this server's identities that no running device has.
    pub fn first_free(server: &url::Url) -> Result<Self, String> {
        let (host, port) =
            (server.host_str().unwrap_or_default(), server.port_or_known_default().unwrap_or_default());
        let mut paths = (1..).map(|number| folder().join(format!("device-{host}-{port}-{number}.json")));
        paths
            .find_map(|path| Self::open(&path).transpose())
            .unwrap_or_else(|| Err("no identity is free".into()))
    }

    /// `None` if a running device has it.
    pub fn open(path: &Path) -> Result<Option<Self>, String> {
        let unusable =
            |error| format!("cannot use {}: {error}; name another file with --state", path.display());
        let mut file = open_private(path).map_err(unusable)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(unusable(error)),
        }
        let mut text = Vec::new();
        file.read_to_end(&mut text).map_err(unusable)?;
        let identity = match simd_json::from_slice(&mut text) {
            Ok(identity @ Identity { version: IDENTITY_VERSION, .. }) => identity,
            _ if text.is_empty() => {
                Identity { version: IDENTITY_VERSION, uatoken: None, watoken: hex::encode(random::<16>()) }
            }
            _ => {
                return Err(format!(
                    "{} is damaged or from a newer rouse; name another file with --state",
                    path.display()
                ));
            }
        };
        Ok(Some(Self { file, path: path.into(), identity }))
    }

    pub fn save(&self) -> Result<(), String> {
        let text = simd_json::to_vec(&self.identity).map_err(|error| error.to_string())?;
        let written = self.file.write_all_at(&text, 0).and_then(|()| self.file.set_len(text.len() as u64));
        written.map_err(|error| format!("cannot write {}: {error}", self.path.display()))
    }
}
