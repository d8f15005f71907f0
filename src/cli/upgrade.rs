//! `rouse upgrade`: asks a running server to hand over to a new process, and waits for the result.

use std::io::Read;
use std::path::Path;

use anyhow::{Result, bail};

use super::daemon::{self, key_and_value};
use super::print_all;
use crate::config::Settings;
use crate::server::control::{self, Command};

#[derive(Debug, thiserror::Error)]
pub enum UpgradeError {
    #[error(
        "no server that can hand over is running with these settings; give its --config or --data-dir, or restart \
         one of an earlier release"
    )]
    NoServer,
    /// The server cannot hand over, but a restart would work.
    #[error("{server_message}")]
    NeedsRestart { server_message: String },
    #[error("{server_message}")]
    Refused { server_message: String },
    #[error("the server ended before it had answered; see its log")]
    NoAnswer,
}

// These flags identify a server that was itself started with flags.
#[derive(clap::Args)]
pub struct Flags {
    /// The server's data directory [default: rouse-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// Any other setting that identifies the server, as in --set listen=0.0.0.0:8080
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
pub fn run(settings: &Settings, file: Option<&Path>) -> Result<()> {
    let stream = control::connect(Command::Upgrade, settings, file)?;
    let mut stream = stream.ok_or(UpgradeError::NoServer)?;
    let mut answer = String::new();
    _ = stream.read_to_string(&mut answer);
    match answer.trim_end().split_once(' ') {
        Some((control::UPGRADED, text)) => print_all(format!("Upgraded: {text}.\n").as_bytes()),
        Some((control::NEEDS_RESTART, cause)) => {
            bail!(UpgradeError::NeedsRestart { server_message: cause.into() })
        }
        Some((_, cause)) => bail!(UpgradeError::Refused { server_message: cause.into() }),
        None => bail!(UpgradeError::NoAnswer),
    }
}
