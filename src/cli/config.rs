//! `rouse config`.

use std::path::{Path, PathBuf};

use super::{print_all, printable};
use crate::config;
use crate::wire::tls;

#[derive(clap::Args)]
pub struct Flags {
    /// Check the settings, with ROUSE_* variables and the certificate, in place of printing the reference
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
    if let Some((cert, key)) = settings.tls.cert.as_ref().zip(settings.tls.key.as_ref()) {
        tls::identity("tls", cert, key)?;
    }
    let checked = file.map_or("no file was named; the environment".into(), Path::to_string_lossy);
    print_all(format!("{} is valid\n", printable(&checked)).as_bytes())
}
