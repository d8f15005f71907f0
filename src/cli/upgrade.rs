//! `rouse upgrade`.

use std::io::Read;
use std::path::Path;

use super::daemon::{self, key_and_value};
use super::{Failed, print_all};
use crate::server::control::{self, Command};

/// Tells a package's scripts that a restart would do what this could not.
const NEEDS_RESTART_STATUS: u8 = 3;

/// What tells which server is meant, where its own flags set that.
#[derive(clap::Args)]
pub struct Flags {
    /// The server's data directory [default: rouse-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// Another of the server's settings, as in --set listen=0.0.0.0:8080
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

impl Flags {
    /// The settings that the flags give, by key.
    pub fn settings(&self) -> Vec<(&str, String)> {
        daemon::overrides(&self.set, [("data_dir", self.data_dir.clone())])
    }
}

/// Returns once the old process has ended.
pub fn run(flags: &Flags, file: Option<&Path>) -> Result<(), Failed> {
    let needs_restart = |cause: &str| Failed { cause: cause.into(), status: NEEDS_RESTART_STATUS };
    let settings = crate::config::load(file, &flags.settings())?;
    let mut stream = control::connect(Command::Upgrade, &settings, file)?.ok_or_else(|| {
        needs_restart(
            "no server that can hand over is running with these settings; give its --config or --data-dir, or restart \
             one of an earlier release",
        )
    })?;
    let mut answer = String::new();
    _ = stream.read_to_string(&mut answer);
    match answer.trim_end().split_once(' ') {
        Some((control::UPGRADED, text)) => Ok(print_all(format!("Upgraded: {text}.\n").as_bytes())?),
        Some((control::NEEDS_RESTART, cause)) => Err(needs_restart(cause)),
        Some((_, cause)) => Err(cause.to_owned().into()),
        None => Err("the server ended before it had answered; see its log".to_owned().into()),
    }
}
