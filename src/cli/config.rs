//! `rouse config`: prints the reference of all settings, or checks a configuration.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};

use super::daemon::{self, key_and_value};
use super::print_all;
use crate::config::{self, Daemon, Settings};
use crate::log::printable;
use crate::server::{check_host, preflight};

#[derive(clap::Args)]
pub struct Flags {
    /// Check the settings, including ROUSE_* variables and certificates, instead of printing the reference
    #[arg(long)]
    check: bool,
    /// The file to check [default: that of --config]
    #[arg(requires = "check")]
    file: Option<PathBuf>,
    /// The command to check the settings for [default: serve, and the others if their own tables are set]
    #[arg(long = "for", requires = "check", value_name = "COMMAND")]
    daemon: Option<Daemon>,
    /// A setting that the checked command gets as a flag, as in --set wakeup_proxy.ranges=10.0.0.0/8
    #[arg(long, requires = "check", value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

/// Prints no value that might be a secret.
pub fn run(flags: &Flags, file: Option<&Path>) -> Result<()> {
    if !flags.check {
        return print_all(config::reference().as_bytes());
    }
    let file = flags.file.as_deref().or(file);
    let settings = config::load(file, &daemon::overrides(&flags.set, []))?;
    for warning in check(&settings, flags.daemon)? {
        eprintln!("rouse: warning: {}", printable(&warning));
    }
    let checked = file.map_or("no file was named; the environment".into(), Path::to_string_lossy);
    print_all(format!("{} is valid\n", printable(&checked)).as_bytes())
}

/// Checks the settings for one daemon, or else for each that is configured. Returns the warnings.
fn check(settings: &Settings, only_daemon: Option<Daemon>) -> Result<Vec<String>> {
    let daemons = match only_daemon {
        Some(daemon) => vec![daemon],
        None => Daemon::ALL.into_iter().filter(|daemon| daemon.is_configured(settings)).collect(),
    };
    let mut warnings = Vec::new();
    for daemon in &daemons {
        let findings = check_daemon(*daemon, settings).map_err(|error| match daemons.len() {
            1 => error,
            _ => anyhow!("`rouse {daemon}` would not start: {error} (--for checks one command alone)"),
        })?;
        for warning in findings.warnings {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
    }
    if only_daemon.is_none() {
        preflight::check_unused_files(settings)?;
    }
    Ok(warnings)
}

fn check_daemon(daemon: Daemon, settings: &Settings) -> Result<preflight::Findings> {
    let findings = preflight::check(daemon, settings)?;
    if daemon == Daemon::Serve {
        check_host(settings)?;
    }
    Ok(findings)
}
