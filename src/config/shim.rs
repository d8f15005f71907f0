// SHIM: for callers that still take errors as text.

use std::path::Path;

use super::errors::{ValidationError, ValueError};
use super::load_error::LoadError;
use super::{Settings, Source};

impl From<LoadError> for String {
    fn from(error: LoadError) -> Self {
        error.to_string()
    }
}

impl From<ValidationError> for String {
    fn from(error: ValidationError) -> Self {
        error.to_string()
    }
}

impl From<ValueError> for String {
    fn from(error: ValueError) -> Self {
        error.to_string()
    }
}

pub fn load(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Settings, String> {
    Ok(super::load::load(file, flags)?)
}

pub struct Reread {
    pub settings: Settings,
    pub stuck: Vec<String>,
}

impl Source {
    pub fn expect_regular_file(&self) -> Result<(), String> {
        Ok(self.check_reloadable()?)
    }

    pub fn reread(&self) -> Result<Reread, String> {
        let reloaded = self.reload()?;
        Ok(Reread { settings: reloaded.settings, stuck: reloaded.needs_restart })
    }
}
