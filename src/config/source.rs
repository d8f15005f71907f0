//! Reads the settings again, and tells what a running process can take from what needs a restart.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::Settings;
use super::given::Texts;
use super::load::gather;

/// What [`Source::reread`] takes from the new settings.
const RELOADED: [&str; 8] =
    ["tls.cert", "tls.key", "access", "fleets", "gcm.senders", "monitor.users", "wakeup.networks", "upgrade"];

/// Where the settings came from, and what they were at the start.
pub struct Source {
    file: Option<PathBuf>,
    flags: Vec<(String, String)>,
    given: Texts,
    first: Settings,
}

pub struct Reread {
    /// The first settings, with the new values of those that can change.
    pub settings: Settings,
    /// The keys of the others that are not as they were at the start.
    pub stuck: Vec<String>,
}

impl Source {
    pub fn read(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self, String> {
        let (first, mut given) = gather(file, flags)?;
        given.retain(|key, _| !RELOADED.iter().any(|reloaded| key.starts_with(reloaded)));
        let flags = flags.iter().map(|(key, value)| (key.to_string(), value.clone())).collect();
        Ok(Self { file: file.map(Into::into), flags, given, first })
    }

    pub fn settings(&self) -> &Settings {
        &self.first
    }

    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// A pipe would block, or read as empty and so remove every sender and user.
    pub fn expect_regular_file(&self) -> Result<(), String> {
        match self.file().filter(|file| file.exists() && !file.is_file()) {
            Some(file) => {
                Err(format!("{} cannot be read twice; give --config a regular file", file.display()))
            }
            None => Ok(()),
        }
    }

    pub fn reread(&self) -> Result<Reread, String> {
        self.expect_regular_file()?;
        let flags = Vec::from_iter(self.flags.iter().map(|(key, value)| (key.as_str(), value.clone())));
        let Self { given, first: new, .. } = Self::read(self.file.as_deref(), &flags)?;
        let mut settings = self.first.clone();
        (settings.tls.cert, settings.tls.key) = (new.tls.cert, new.tls.key);
        (settings.access, settings.fleets) = (new.access, new.fleets);
        settings.gcm.senders = new.gcm.senders;
        settings.monitor.users = new.monitor.users;
        settings.wakeup.networks = new.wakeup.networks;
        settings.upgrade = new.upgrade;
        settings.validate()?;
        let keys = BTreeSet::from_iter(given.keys().chain(self.given.keys()));
        let stuck = keys.into_iter().filter(|key| given.get(*key) != self.given.get(*key));
        Ok(Reread { settings, stuck: stuck.cloned().collect() })
    }
}
