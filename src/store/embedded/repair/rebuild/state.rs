//! The state that every step of a rebuild works on.

use serde::de::DeserializeOwned;

use super::target::Target;
use crate::mailbox::Key;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::repair::report::{Finding, Report};
use crate::store::embedded::repair::staging::Staging;

pub struct Rebuild<'a, 'r> {
    pub staging: &'a mut Staging,
    pub target: Target<'a>,
    pub report: &'a mut Report<'r>,
}

impl Rebuild<'_, '_> {
    /// Copies the records of a kind that depends on no other, and reports those that cannot be decoded.
    pub fn copy<T: DeserializeOwned>(&mut self, kind: Key) -> Result<(), StorageError> {
        for record in self.staging.scan(kind)? {
            let (key, version) = record?;
            match version.decode::<T>() {
                Some(_) => self.target.write(key, version.value.as_deref().map(Into::into))?,
                None => self.report.add(Finding::Record(key)),
            }
        }
        Ok(())
    }
}
