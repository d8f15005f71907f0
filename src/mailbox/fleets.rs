//! The table of configured fleets, each with its usage. The shards and the store share it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::usage::{Measure, Usage};
use crate::config::{self, Settings};
use crate::metrics::Quota;
use crate::model::{FleetId, Timestamp};

/// A fleet's one-byte index, as kept in a connection's slot. It is stable for the life of the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FleetNumber(u8);

impl FleetNumber {
    pub const ANONYMOUS: Self = Self(0);
}

#[derive(Clone)]
pub struct Fleet {
    pub id: FleetId,
    pub number: FleetNumber,
    pub settings: config::Fleet,
    /// False for a fleet that a reload has removed, and for anonymous devices if `access.anonymous` is off.
    pub may_sign_in: bool,
    pub usage: Arc<Usage>,
}

impl Fleet {
    /// The fleet's limit for this quota, or `None` if it is unlimited.
    pub fn quota(&self, quota: Quota) -> Option<u64> {
        let limit = match quota {
            Quota::Devices => self.settings.max_devices,
            Quota::StoredBytes => self.settings.max_stored.bytes() as u64,
            Quota::Rate => self.settings.max_rate.into(),
        };
        (limit > 0).then_some(limit)
    }
}

/// All fleets, indexed by [`FleetNumber`]. The first stands for anonymous devices, with `access.services` and no
/// quotas.
pub struct Fleets {
    all: Vec<Fleet>,
    /// Whether the store is known to hold a ban or a fleet's device, even of a fleet that is not in the settings.
    may_deny_access: Arc<AtomicBool>,
}

impl Fleets {
    pub fn anonymous(&self) -> &Fleet {
        self.numbered(FleetNumber::ANONYMOUS)
    }

    /// An unknown number gives the anonymous fleet. A socket may arrive from a shard that has applied a reload first.
    pub fn numbered(&self, number: FleetNumber) -> &Fleet {
        self.all.get(usize::from(number.0)).unwrap_or(&self.all[0])
    }

    /// The fleets that are in the settings.
    pub fn configured(&self) -> impl Iterator<Item = &Fleet> {
        self.all[1..].iter().filter(|fleet| fleet.may_sign_in)
    }

    pub fn is_empty(&self) -> bool {
        self.configured().next().is_none()
    }

    /// Whether the store must be asked about a returning device before it is let in.
    pub fn requires_admission(&self) -> bool {
        self.may_deny_access.load(Ordering::Relaxed) || !self.is_empty()
    }

    pub fn get(&self, id: FleetId) -> Option<&Fleet> {
        self.configured().find(|fleet| fleet.id == id)
    }

    pub fn named(&self, name: &str) -> Option<&Fleet> {
        self.configured().find(|fleet| fleet.settings.name == name)
    }

    /// The fleets that reserve this sender for their own devices. If there are none, any device may use it.
    pub fn reserving(&self, sender: &str) -> Vec<FleetId> {
        let fleets = self
            .configured()
            .filter(|fleet| fleet.settings.senders.iter().any(|configured| configured == sender));
        fleets.map(|fleet| fleet.id).collect()
    }
}

/// Why the fleets in the settings cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum FleetTableError {
    #[error("fleets[{index}].name has the same hash as another fleet's; change it")]
    HashCollision { index: usize },
    #[error("fleets: too many have come and gone since the start; restart")]
    OutOfNumbers,
}

/// The process's current [`Fleets`].
pub struct FleetTable {
    current: ArcSwap<Fleets>,
    /// Includes fleets that only the store knows, since a reload may bring one back.
    usages: Mutex<BTreeMap<FleetId, Arc<Usage>>>,
}

/// A table with no fleets, which admits anonymous devices.
impl Default for FleetTable {
    fn default() -> Self {
        let id = FleetId::ANONYMOUS;
        let usage = Arc::<Usage>::default();
        let usages = Mutex::new([(id, usage.clone())].into());
        let anonymous = Fleet {
            id,
            number: FleetNumber::ANONYMOUS,
            settings: config::Fleet::default(),
            may_sign_in: true,
            usage,
        };
        Self {
            current: ArcSwap::from_pointee(Fleets { all: vec![anonymous], may_deny_access: Arc::default() }),
            usages,
        }
    }
}

impl FleetTable {
    pub fn load(&self) -> Guard<Arc<Fleets>> {
        self.current.load()
    }

    /// Builds the table for new settings, to be passed to [`Self::switch`]. Each fleet keeps its number.
    pub fn prepare(&self, settings: &Settings) -> Result<Arc<Fleets>, FleetTableError> {
        let mut fleets = self.load().all.clone();
        for fleet in &mut fleets {
            fleet.may_sign_in = false;
        }
        fleets[0].may_sign_in = settings.access.anonymous;
        fleets[0].settings.services = settings.access.services.clone();
        for (index, configured) in settings.fleets.iter().enumerate() {
            let id = FleetId::of(&configured.name);
            match fleets.iter_mut().find(|fleet| fleet.id == id) {
                Some(fleet) if fleet.settings.name != configured.name => {
                    return Err(FleetTableError::HashCollision { index });
                }
                Some(fleet) => {
                    fleet.settings = configured.clone();
                    fleet.may_sign_in = true;
                }
                None => {
                    let number =
                        FleetNumber(fleets.len().try_into().map_err(|_| FleetTableError::OutOfNumbers)?);
                    let settings = configured.clone();
                    let usage = self.usage(id);
                    fleets.push(Fleet { id, number, settings, may_sign_in: true, usage });
                }
            }
        }
        Ok(Fleets { all: fleets, may_deny_access: self.load().may_deny_access.clone() }.into())
    }

    pub fn switch(&self, fleets: Arc<Fleets>) {
        self.current.store(fleets);
    }

    fn usage(&self, id: FleetId) -> Arc<Usage> {
        self.usages.lock().entry(id).or_default().clone()
    }

    /// Resets all usage, for a store that is about to count everything again.
    pub fn clear_usage(&self) {
        for usage in self.usages.lock().values() {
            usage.clear();
        }
    }

    /// Applies a change in usage that the store has made.
    pub fn count(&self, id: FleetId, measure: Measure, change: i64, now: Timestamp) {
        let fleets = self.load();
        let is_restricted = measure == Measure::Banned || id != FleetId::ANONYMOUS;
        if is_restricted && change > 0 && !fleets.may_deny_access.load(Ordering::Relaxed) {
            fleets.may_deny_access.store(true, Ordering::Relaxed);
        }
        let Some(fleet) = fleets.all.iter().find(|fleet| fleet.id == id) else {
            return self.usage(id).add(measure, change);
        };
        fleet.usage.add(measure, change);
        if measure == Measure::Accepted && change > 0 && fleet.settings.max_rate > 0 {
            fleet.usage.spend_rate(change.unsigned_abs(), fleet.settings.max_rate, now);
        }
    }

    pub fn count_refusal(&self, id: FleetId, quota: Quota) {
        if let Some(fleet) = self.load().get(id) {
            fleet.usage.refusals[quota as usize].add(1);
        }
    }
}
