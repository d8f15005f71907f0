//! What the commands that run until they are stopped have in common.

use std::io::IsTerminal;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Starts the log, and catches the signals to stop.
pub fn begin() -> Result<Signals, String> {
    let log =
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    log.with_ansi(std::io::stderr().is_terminal()).init();
    // A process with a dead thread must not look alive.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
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
