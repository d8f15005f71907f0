//! `rouse config`.

use std::path::{Path, PathBuf};

use super::daemon::{self, key_and_value};
use super::{print_all, printable};
use crate::config::{self, Daemon, Settings};
use crate::server::{check_host, preflight};

#[derive(clap::Args)]
pub struct Flags {
    /// Check the settings, with ROUSE_* variables and certificates, in place of printing the reference
    #[arg(long)]
    check: bool,
    /// The file to check [default: that of --config]
    #[arg(requires = "check")]
    file: Option<PathBuf>,
    /// The command to check them for [default: serve, and the others if their own tables are set]
    #[arg(long = "for", requires = "check", value_name = "COMMAND")]
    daemon: Option<Daemon>,
    /// A setting that the command is given as a flag, as in --set wakeup_proxy.ranges=10.0.0.0/8
    #[arg(long, requires = "check", value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

/// It prints no value that might be a secret.
pub fn run(flags: &Flags, file: Option<&Path>) -> Result<(), String> {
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

/// Gives the warnings.
fn check(settings: &Settings, named: Option<Daemon>) -> Result<Vec<String>, String> {
    let daemons = match named {
        Some(daemon) => vec![daemon],
        None => Daemon::ALL.into_iter().filter(|daemon| daemon.is_configured(settings)).collect(),
    };
    let mut warnings = Vec::new();
    for daemon in &daemons {
        let checked = preflight::check(*daemon, settings).and_then(|findings| match daemon {
            Daemon::Serve => check_host(settings).map(|()| findings),
            _ => Ok(findings),
        });
        let findings = checked.map_err(|error| match daemons.len() {
            1 => error,
            _ => format!("`rouse {daemon}` would not start: {error} (--for checks one command alone)"),
        })?;
        for warning in findings.warnings {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
    }
    if named.is_none() {
        preflight::check_unused_files(settings)?;
    }
    Ok(warnings)
}
