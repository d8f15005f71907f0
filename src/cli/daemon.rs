//! What the commands that run until they are stopped have in common.

use std::path::Path;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::reload::Reloader;
use super::systemd;
use crate::config::Daemon;
use crate::log;
use crate::server::out_of_resources;

/// Reads and checks the settings, and runs `command` with the log open.
pub fn run(
    daemon: Daemon,
    file: Option<&Path>,
    flags: &[(&str, String)],
    command: impl FnOnce(Reloader) -> Result<(), String>,
) -> Result<(), String> {
    let mut reloader = Reloader::begin(daemon, file, flags)?;
    log::start(&reloader.settings().log).map_err(out_of_resources)?;
    // A process with a dead thread must not look alive, even if nobody reads its standard error.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if log::flush() {
            report(panic);
        }
        std::process::abort();
    }));
    systemd::status("starting");
    let outcome =
        reloader.prepare().and_then(|()| command(reloader)).inspect_err(|error| systemd::status(error));
    log::flush();
    outcome
}

/// Catches the signals to stop.
pub fn begin() -> Result<Signals, String> {
    Signals::new([SIGINT, SIGTERM]).map_err(|error| format!("cannot catch signals: {error}"))
}

/// Reads the value of `--set`.
pub fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("write it as KEY=VALUE")
}

/// The settings that `--set` gives, and then those of the `named` flags that were used, which are stronger.
pub fn overrides<'a>(
    set: &'a [(String, String)],
    named: impl IntoIterator<Item = (&'a str, Option<String>)>,
) -> Vec<(&'a str, String)> {
    let others = set.iter().map(|(key, value)| (key.as_str(), value.clone()));
    others.chain(named.into_iter().filter_map(|(key, value)| Some((key, value?)))).collect()
}
