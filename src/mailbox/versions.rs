//! Stores the current version of each versioned broadcast.

use super::key::Key;
use super::request::{Refusal, VERSIONS_MAX, Versions};
use super::signal::Signal;
use super::transaction::{Error, Transaction};

pub fn load(tx: &Transaction) -> Result<Versions, Error> {
    Ok(tx.get(Key::VERSIONS)?.unwrap_or_default())
}

/// Sets a broadcast's version, or removes the broadcast if `version` is `None`.
pub fn set(tx: &mut Transaction, name: &str, version: Option<String>) -> Result<(), Error> {
    let mut versions = load(tx)?;
    match version {
        Some(version) => versions.insert(name.into(), version),
        None => versions.remove(name),
    };
    if versions.len() > VERSIONS_MAX {
        return Err(Refusal::TooManyVersions.into());
    }
    tx.put(Key::VERSIONS, &versions)?;
    tx.signal(Signal::Versions(versions.into()));
    Ok(())
}
