//! The state that is saved between runs, and its JSON format.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::heartbeat::Heartbeat;
use crate::Error;

/// The format's version. Version 1 has only a `uatoken` and a `watoken`.
const VERSION: u32 = 2;

const TAKEN_MAX: usize = 1024;
const NETWORKS_MAX: usize = 16;

#[derive(Default, Deserialize, Serialize)]
pub struct State {
    version: u32,
    /// If set, the device uses only the notification API.
    pub uatoken: Option<String>,
    /// The WAToken for subscriptions that are configured without one.
    pub watoken: String,
    pub credential: Option<Credential>,
    /// For each outside service that has not confirmed the device's new id, the old credential that it knows.
    #[serde(default)]
    pub changes: BTreeMap<String, Credential>,
    /// The configured host, and the host that it has redirected the device to.
    pub redirect: Option<(String, String)>,
    #[serde(default)]
    pub topics: Vec<String>,
    /// What is known of each network's NAT, with the most recently updated last.
    #[serde(default)]
    heartbeats: Vec<(String, Heartbeat)>,
    /// The ids of the latest messages that the application has taken.
    #[serde(default)]
    taken: VecDeque<String>,
    #[serde(default)]
    pub outbox: VecDeque<Upstream>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Credential {
    pub id: String,
    pub key: String,
}

#[derive(Deserialize, Serialize)]
pub struct Upstream {
    pub id: String,
    pub service: String,
    pub body: String,
}

impl State {
    pub fn new(watoken: String) -> Self {
        Self { version: VERSION, watoken, ..Self::default() }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        // The parser's own text could quote a key.
        let damaged = |error: serde_json::Error| Error::DamagedState(format!("near byte {}", error.column()));
        let Versioned { version } = serde_json::from_slice(bytes).map_err(damaged)?;
        if !(1..=VERSION).contains(&version) {
            return Err(Error::DamagedState(format!("it is of version {version}")));
        }
        // A field whose name is damaged would read as absent, and must not make the device look new.
        let fields: BTreeMap<String, serde::de::IgnoredAny> =
            serde_json::from_slice(bytes).map_err(damaged)?;
        let needed =
            if version == 1 { &["uatoken"][..] } else { &["uatoken", "credential", "outbox", "taken"] };
        if let Some(name) = needed.iter().find(|name| !fields.contains_key(**name)) {
            return Err(Error::DamagedState(format!("it has no {name}")));
        }
        Ok(Self { version: VERSION, ..serde_json::from_slice(bytes).map_err(damaged)? })
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every key is a string")
    }

    pub fn has_taken(&self, id: &str) -> bool {
        self.taken.iter().rev().any(|taken| taken == id)
    }

    pub fn take(&mut self, id: &str) {
        self.taken.drain(..self.taken.len().saturating_sub(TAKEN_MAX - 1));
        self.taken.push_back(id.into());
    }

    pub fn heartbeat(&self, network: &str) -> Heartbeat {
        self.heartbeats.iter().find(|(name, _)| name == network).map(|(_, known)| *known).unwrap_or_default()
    }

    pub fn set_heartbeat(&mut self, network: &str, heartbeat: Heartbeat) {
        self.heartbeats.retain(|(name, _)| name != network);
        self.heartbeats.drain(..self.heartbeats.len().saturating_sub(NETWORKS_MAX - 1));
        self.heartbeats.push((network.into(), heartbeat));
    }

    /// Upstream messages stay, and go out under the next identity.
    pub fn forget_identity(&mut self) {
        (self.uatoken, self.credential, self.changes, self.topics, self.taken) = Default::default();
    }
}
