//! Reloads the settings, and separates the changes that a running process can apply from those that need a restart.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::Settings;
use super::assignments::RawValues;
use super::load::load_with_raw_values;
use super::load_error::LoadError;

/// The key prefixes of the settings that [`Source::reload`] applies.
const RELOADED: [&str; 8] =
    ["tls.cert", "tls.key", "access", "fleets", "gcm.senders", "monitor.users", "wakeup.networks", "upgrade"];

/// Where the settings came from, and what they were at the start.
pub struct Source {
    file: Option<PathBuf>,
    flags: Vec<(String, String)>,
    /// The initial values of the settings that cannot be reloaded.
    fixed_values: RawValues,
    initial: Settings,
}

pub struct Reloaded {
    /// The initial settings, with the new values of those that can be reloaded.
    pub settings: Settings,
    /// The keys that have changed since the start and cannot be reloaded.
    pub needs_restart: Vec<String>,
}

impl Source {
    pub fn read(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self, LoadError> {
        let (initial, mut fixed_values) = load_with_raw_values(file, flags)?;
        fixed_values.retain(|key, _| !RELOADED.iter().any(|reloaded| key.starts_with(reloaded)));
        let flags = flags.iter().map(|(key, value)| (key.to_string(), value.clone())).collect();
        Ok(Self { file: file.map(Into::into), flags, fixed_values, initial })
    }

    pub fn settings(&self) -> &Settings {
        &self.initial
    }

    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// Refuses a file that cannot be read again. A pipe would block, or read as empty and so remove every sender
    /// and user.
    pub fn check_reloadable(&self) -> Result<(), LoadError> {
        match self.file().filter(|file| file.exists() && !file.is_file()) {
            Some(file) => Err(LoadError::NotRegularFile(file.into())),
            None => Ok(()),
        }
    }

    pub fn reload(&self) -> Result<Reloaded, LoadError> {
        self.check_reloadable()?;
        let flags = Vec::from_iter(self.flags.iter().map(|(key, value)| (key.as_str(), value.clone())));
        let Self { fixed_values, initial: new, .. } = Self::read(self.file.as_deref(), &flags)?;
        let mut settings = self.initial.clone();
        (settings.tls.cert, settings.tls.key) = (new.tls.cert, new.tls.key);
        (settings.access, settings.fleets) = (new.access, new.fleets);
        settings.gcm.senders = new.gcm.senders;
        settings.monitor.users = new.monitor.users;
        settings.wakeup.networks = new.wakeup.networks;
        settings.upgrade = new.upgrade;
        settings.validate().map_err(|error| LoadError::Invalid { origin: None, error: error.into() })?;
        let keys = BTreeSet::from_iter(fixed_values.keys().chain(self.fixed_values.keys()));
        let changed = keys.into_iter().filter(|key| fixed_values.get(*key) != self.fixed_values.get(*key));
        Ok(Reloaded { settings, needs_restart: changed.cloned().collect() })
    }
}
