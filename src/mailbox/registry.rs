//! The store-wide records that every node of a cluster caches.

use serde::{Deserialize, Serialize};

use super::cluster::ConsumerNodes;
use super::key::Key;
use super::records::Monitors;
use super::request::Versions;
use super::transaction::{Error, Transaction};
use super::{monitors, versions};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Registry {
    pub versions: Versions,
    pub monitors: Monitors,
    pub consumer_nodes: ConsumerNodes,
}

/// Reads the whole registry.
pub fn registry(tx: &Transaction) -> Result<Registry, Error> {
    let mut monitors = Monitors::default();
    for record in tx.scan(Key::MONITORS.all(), usize::MAX) {
        let (key, monitor) = record?;
        monitors.set(u32::from_be_bytes(key.suffix()), Some(monitor));
    }
    Ok(Registry { versions: versions::load(tx)?, monitors, consumer_nodes: monitors::consumer_nodes(tx)? })
}
