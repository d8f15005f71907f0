//! The start-up code of the commands that run until they are stopped: `serve`, `relay` and `wakeup-proxy`.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::reload::Reloader;
use super::systemd;
use crate::config::Daemon;
use crate::log;
use crate::server::ServerError;

/// Reads and checks the settings, and runs `command` with the log open.
pub fn run(
    daemon: Daemon,
    file: Option<&Path>,
    flags: &[(&str, String)],
    command: impl FnOnce(Reloader) -> Result<()>,
) -> Result<()> {
    let mut reloader = Reloader::load(daemon, file, flags)?;
    log::start(&reloader.settings().log).map_err(ServerError::OutOfResources)?;
    // A panic in any thread aborts the process, so that it cannot look alive with a dead thread. The panic is printed
    // only if the log could be flushed, since otherwise a write to standard error might block for ever.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if log::flush() {
            report(panic);
        }
        std::process::abort();
    }));
    systemd::status("starting");
    let outcome = reloader.preflight().and_then(|()| command(reloader));
    if let Err(error) = &outcome {
        systemd::status(&error.to_string());
    }
    log::flush();
    outcome
}

pub fn catch_stop_signals() -> Result<Signals> {
    Signals::new([SIGINT, SIGTERM]).map_err(|error| anyhow!("cannot catch signals: {error}"))
}

/// Parses the value of `--set`.
pub fn key_and_value(text: &str) -> Result<(String, String)> {
    let Some((key, value)) = text.split_once('=') else { bail!("write it as KEY=VALUE") };
    Ok((key.into(), value.into()))
}

/// The settings from `--set`, followed by those of the `named` flags that were given. A later one takes precedence.
pub fn overrides<'a>(
    set: &'a [(String, String)],
    named: impl IntoIterator<Item = (&'a str, Option<String>)>,
) -> Vec<(&'a str, String)> {
    let others = set.iter().map(|(key, value)| (key.as_str(), value.clone()));
    others.chain(named.into_iter().filter_map(|(key, value)| Some((key, value?)))).collect()
}
