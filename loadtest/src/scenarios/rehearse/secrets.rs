//! Reads secrets from files or the environment. No flag takes one, since other users can see a command line.

use std::path::Path;
use std::{env, fs};

use anyhow::{Result, anyhow, ensure};

/// Where one secret comes from.
pub struct Secret {
    variable: &'static str,
    flag: &'static str,
}

// The server refuses a `ROUSE_` variable that names no setting, so the first two have another prefix.
pub const API_KEY: Secret = Secret { variable: "LOADTEST_API_KEY", flag: "--api-key-file" };
pub const FLEET_KEY: Secret = Secret { variable: "LOADTEST_FLEET_KEY", flag: "--fleet-key-file" };
pub const ADMIN_TOKEN: Secret = Secret { variable: "ROUSE_ADMIN__TOKEN", flag: "--admin-token-file" };

impl Secret {
    /// Reads `file` if there is one, and otherwise the variable. No error quotes the secret, nor the file's name,
    /// which may be the secret itself by mistake.
    pub fn read(&self, file: Option<&Path>) -> Result<Option<String>> {
        let (source, text) = match file {
            Some(file) => {
                let unreadable = |error| anyhow!("cannot read the file of {}: {error}", self.flag);
                (self.flag, fs::read_to_string(file).map_err(unreadable)?)
            }
            None => (self.variable, env::var_os(self.variable).unwrap_or_default().to_string_lossy().into()),
        };
        let secret = text.trim_start_matches('\u{feff}').trim();
        if secret.is_empty() {
            ensure!(file.is_none(), "the file of {source} is empty; put the secret in it");
            return Ok(None);
        }
        ensure!(!secret.contains(char::is_control), "{source} has more than one line; give the secret alone");
        Ok(Some(secret.into()))
    }

    /// How to supply it, for an error's cure.
    pub fn sources(&self) -> String {
        format!("{} or {}", self.variable, self.flag)
    }
}
