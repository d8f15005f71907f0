//! The records of monitors.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::mailbox::request::Watch;
use crate::model::EventKinds;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Monitor {
    pub watch: Watch,
    /// This is stored, so that a consumer stays attached when the store is reopened.
    pub has_consumer: bool,
}

impl Monitor {
    pub fn is_recording(&self) -> bool {
        self.watch.records_without_consumer || self.has_consumer
    }
}

/// Every [`Monitor`] record. Any change may emit an event, so the store keeps these in memory.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Monitors {
    by_id: BTreeMap<u32, Monitor>,
    kinds: EventKinds,
}

impl Monitors {
    pub fn get(&self, id: u32) -> Option<&Monitor> {
        self.by_id.get(&id)
    }

    pub fn set(&mut self, id: u32, monitor: Option<Monitor>) {
        match monitor {
            Some(monitor) => self.by_id.insert(id, monitor),
            None => self.by_id.remove(&id),
        };
        self.kinds = EventKinds::union(self.recording().map(|(_, monitor)| monitor.watch.filter.kinds()));
    }

    pub fn recording(&self) -> impl Iterator<Item = (&u32, &Monitor)> {
        self.by_id.iter().filter(|(_, monitor)| monitor.is_recording())
    }

    /// The events that some monitor is recording.
    pub fn kinds(&self) -> EventKinds {
        self.kinds
    }
}
