//! `rouse config`.

use std::path::{Path, PathBuf};

use super::{print_all, printable};
use crate::config::{self, Settings};
use crate::wire::tls;

#[derive(clap::Args)]
pub struct Flags {
    /// Check the settings, with ROUSE_* variables and certificates, in place of printing the reference
    #[arg(long)]
    check: bool,
    /// The file to check [default: that of --config]
    #[arg(requires = "check")]
    file: Option<PathBuf>,
}

/// It prints no value that it was given, since any might be a secret.
pub fn run(flags: &Flags, file: Option<&Path>) -> Result<(), String> {
    if !flags.check {
        return print_all(config::reference().as_bytes());
    }
    let file = flags.file.as_deref().or(file);
    let settings = config::load(file, &[])?;
    read_certificates(&settings)?;
    let checked = file.map_or("no file was named; the environment".into(), Path::to_string_lossy);
    print_all(format!("{} is valid\n", printable(&checked)).as_bytes())
}

/// Reads every file that a start or a reload would.
fn read_certificates(settings: &Settings) -> Result<(), String> {
    if let Some((cert, key)) = settings.tls.cert.as_ref().zip(settings.tls.key.as_ref()) {
        tls::identity("tls", cert, key)?;
    }
    let trust = |setting: &str, path: &Option<PathBuf>| {
        tls::client_config(path.as_deref().map(|path| (setting, path)), false)
    };
    trust("channel.ca", &settings.channel.ca)?;
    trust("monitor.ca", &settings.monitor.ca)?;
    trust("redis.ca", &settings.redis.ca)?;
    trust("wakeup_proxy.client_ca", &settings.wakeup_proxy.client_ca)?;
    for (index, network) in settings.wakeup.networks.iter().enumerate() {
        let (Some(proxy), table) = (&network.proxy, format!("wakeup.networks[{index}]")) else { continue };
        trust(&format!("{table}.ca"), &proxy.ca)?;
        if let Some((cert, key)) = &proxy.identity {
            tls::identity(&table, cert, key)?;
        }
    }
    Ok(())
}
