//! The settings that bound the memory of the run's own server, with the values that it was given.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Result, anyhow};
use bytesize::ByteSize;

use super::NAME;
use crate::child::OWN_PROGRAM;
use crate::host;
use crate::options::Setup;

const EMBEDDED_MEMORY: &str = "embedded.memory";
const SETTINGS: [&str; 4] = ["limits.store_queue", "limits.buffer_memory", EMBEDDED_MEMORY, "embedded.cache"];

/// Each setting's name and bytes. The defaults are the server's own, which may be another version that lacks some.
pub fn memory_budgets(setup: &Setup) -> Result<Vec<(&'static str, u64)>> {
    let program = setup.server.clone().unwrap_or_else(|| OWN_PROGRAM.into());
    let output = Command::new(&program).arg0(NAME).arg("config").output().ok();
    let defaults =
        output.and_then(|output| String::from_utf8(output.stdout).ok()?.parse::<toml::Table>().ok());
    let defaults = defaults.ok_or_else(|| {
        anyhow!("{} did not print its settings; give --server a rouse binary", program.display())
    })?;
    let budget = |name: &'static str| {
        let (table, key) = name.split_once('.')?;
        let given = setup.set.iter().rev().find_map(|setting| setting.strip_prefix(name)?.strip_prefix('='));
        let default = defaults.get(table)?.get(key)?;
        let bytes = match given.or(default.as_str()) {
            Some(text) => text.parse::<ByteSize>().ok()?.as_u64(),
            None => default.as_integer()?.try_into().ok()?,
        };
        Some((name, if name == EMBEDDED_MEMORY && bytes == 0 { automatic_memory(setup) } else { bytes }))
    };
    Ok(SETTINGS.into_iter().filter_map(budget).collect())
}

/// What `embedded.memory = 0` stands for.
fn automatic_memory(setup: &Setup) -> u64 {
    let threads = setup.shards.map_or(u32::MAX, u32::from).min(host::cores());
    (8 * u64::from(threads)).max(24) << 20
}
