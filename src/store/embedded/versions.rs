//! Keeps the versions of Web Push's broadcasts, all in one record.

use super::Fault;
use super::ledger::Ledger;
use super::records::Key;
use crate::store::{Answer, Notice, Refusal, Reply, VERSIONS_MAX, Versions};

impl Ledger {
    pub fn versions(&self) -> Result<Versions, Fault> {
        Ok(self.tables.get(Key::VERSIONS)?.unwrap_or_default())
    }

    pub fn set_version(&mut self, name: String, version: Option<String>) -> Result<Reply, Fault> {
        let mut versions = self.versions()?;
        match version {
            Some(version) => versions.insert(name, version),
            None => versions.remove(&name),
        };
        if versions.len() > VERSIONS_MAX {
            return Ok(Err(Refusal::TooManyVersions));
        }
        self.tables.put(Key::VERSIONS, &versions)?;
        self.announce_versions().map(|()| Ok(Answer::Done))
    }

    pub fn announce_versions(&mut self) -> Result<(), Fault> {
        self.sink.send(Notice::Versions(self.versions()?.into()));
        Ok(())
    }
}
