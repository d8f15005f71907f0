//! Chooses the file that makes a restarted `rouse device` the same device, with its addresses and its waiting mail.

use std::path::Path;

use rouse_client::{Client, Config, Error};
use url::Url;

use super::Flags;
use crate::cli::state;

/// In the file that `--state` names, or else the first of this server's that no running device has.
pub fn open(config: &Config, flags: &Flags, server: &Url) -> Result<Client, String> {
    if let Some(path) = &flags.state {
        return try_open(config, path)?
            .ok_or("another device is running with that --state; name another file".into());
    }
    let (host, port) =
        (server.host_str().unwrap_or_default(), server.port_or_known_default().unwrap_or_default());
    let kind = if flags.is_channel() { "channel" } else { "device" };
    let mut paths = (1..).map(|number| state::folder().join(format!("{kind}-{host}-{port}-{number}.json")));
    paths
        .find_map(|path| try_open(config, &path).transpose())
        .unwrap_or_else(|| Err("no identity is free".into()))
}

/// `None` if a running device has it.
fn try_open(config: &Config, path: &Path) -> Result<Option<Client>, String> {
    let shown = path.display();
    state::make_folder_of(path)
        .map_err(|error| format!("cannot use {shown}: {error}; name another file with --state"))?;
    // An empty file, such as `mktemp` makes, stands for a new device here.
    if path.symlink_metadata().is_ok_and(|found| found.is_file() && found.len() == 0) {
        _ = std::fs::remove_file(path);
    }
    match Client::open(config.clone(), path) {
        Ok(client) => Ok(Some(client)),
        Err(Error::StateInUse) => Ok(None),
        Err(Error::DamagedState(_)) => {
            Err(format!("{shown} is damaged or from a newer rouse; name another file with --state"))
        }
        Err(Error::Io { action, source }) if action.starts_with("listen") => {
            Err(format!("cannot {action}: {source}; give --wake an address of this host"))
        }
        Err(error @ Error::Io { .. }) => Err(format!("{error}; name another file with --state")),
        Err(error) => Err(error.to_string()),
    }
}
