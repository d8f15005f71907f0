//! Chooses the state file, which lets a restarted `rouse device` keep its identity, addresses and waiting mail.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use rouse_client::{Client, Config, Error};
use url::Url;

use super::Flags;
use crate::cli::state;

/// Opens the file that `--state` names, or else the first state file for this server that no running device has locked.
pub fn open(config: &Config, flags: &Flags, server: &Url) -> Result<Client> {
    if let Some(path) = &flags.state {
        return try_open(config, path)?
            .ok_or_else(|| anyhow!("another device is running with that --state; name another file"));
    }
    let (host, port) =
        (server.host_str().unwrap_or_default(), server.port_or_known_default().unwrap_or_default());
    let kind = if flags.is_channel() { "channel" } else { "device" };
    for number in 1..=u32::MAX {
        let path = state::folder().join(format!("{kind}-{host}-{port}-{number}.json"));
        if let Some(client) = try_open(config, &path)? {
            return Ok(client);
        }
    }
    bail!("no identity is free")
}

/// Returns `None` if a running device has locked the file.
fn try_open(config: &Config, path: &Path) -> Result<Option<Client>> {
    let shown = path.display();
    state::create_parent_folder(path)
        .map_err(|error| anyhow!("cannot use {shown}: {error}; name another file with --state"))?;
    // An empty file, such as `mktemp` makes, means a new device.
    if path.symlink_metadata().is_ok_and(|found| found.is_file() && found.len() == 0) {
        _ = std::fs::remove_file(path);
    }
    match Client::open(config.clone(), path) {
        Ok(client) => Ok(Some(client)),
        Err(Error::StateInUse) => Ok(None),
        Err(Error::DamagedState(_)) => {
            Err(anyhow!("{shown} is damaged or from a newer rouse; name another file with --state"))
        }
        Err(Error::Io { action, source }) if action.starts_with("listen") => {
            Err(anyhow!("cannot {action}: {source}; give --wake an address of this host"))
        }
        Err(error @ Error::Io { .. }) => Err(anyhow!("{error}; name another file with --state")),
        Err(error) => Err(error.into()),
    }
}
