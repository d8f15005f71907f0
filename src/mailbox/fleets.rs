//! The fleets as the settings have them now, each with its usage. Shards and the store go by the same table.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::usage::{Measure, Usage};
use crate::config::{self, Settings};
use crate::counters::Quota;
use crate::model::{FleetId, Timestamp};

/// Stands for a fleet in a connection's slot, for as long as the process lives.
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
    /// False for one that a reload has removed, and for anonymous devices on a closed server.
    pub may_sign_in: bool,
    pub usage: Arc<Usage>,
}

impl Fleet {
    /// `None` is no limit.
    pub fn quota(&self, quota: Quota) -> Option<u64> {
        let limit = match quota {
            Quota::Devices => self.settings.max_devices,
            Quota::StoredBytes => self.settings.max_stored.bytes() as u64,
            Quota::Rate => self.settings.max_rate.into(),
        };
        (limit > 0).then_some(limit)
    }
}

/// By their numbers. Anonymous devices are the first, with `access.services` and no quotas.
pub struct Fleets {
    all: Vec<Fleet>,
    /// Whether the store has been seen to have a ban, or a device of any fleet, even of one that the settings lack.
    may_exclude: Arc<AtomicBool>,
}

impl Fleets {
    pub fn anonymous(&self) -> &Fleet {
        self.numbered(FleetNumber::ANONYMOUS)
    }

    /// A socket may come from a shard that has had a reload sooner. Until then its fleet is taken to be anonymous.
    pub fn numbered(&self, number: FleetNumber) -> &Fleet {
        self.all.get(usize::from(number.0)).unwrap_or(&self.all[0])
    }

    /// Those in the settings.
    pub fn configured(&self) -> impl Iterator<Item = &Fleet> {
        self.all[1..].iter().filter(|fleet| fleet.may_sign_in)
    }

    pub fn is_empty(&self) -> bool {
        self.configured().next().is_none()
    }

    /// Whether the store must be asked about a returning device before it is let in.
    pub fn need_admission(&self) -> bool {
        self.may_exclude.load(Ordering::Relaxed) || !self.is_empty()
    }

    pub fn get(&self, id: FleetId) -> Option<&Fleet> {
        self.configured().find(|fleet| fleet.id == id)
    }

    pub fn named(&self, name: &str) -> Option<&Fleet> {
        self.configured().find(|fleet| fleet.settings.name == name)
    }

    /// Those that keep a GCM sender for their own devices. With none, any device may use it.
    pub fn reserving(&self, sender: &str) -> Vec<FleetId> {
        let fleets = self.configured().filter(|fleet| fleet.settings.senders.iter().any(|own| own == sender));
        fleets.map(|fleet| fleet.id).collect()
    }
}

/// The process's current [`Fleets`].
pub struct FleetTable {
    current: ArcSwap<Fleets>,
    /// Also of fleets that only the store knows, since a reload may bring one back.
    usages: Mutex<BTreeMap<FleetId, Arc<Usage>>>,
}

/// With no fleet, and open to anyone.
impl Default for FleetTable {
    fn default() -> Self {
        let (id, number, settings, usage) = <(_, _, _, Arc<Usage>)>::default();
        let usages = Mutex::new([(id, usage.clone())].into());
        let anonymous = Fleet { id, number, settings, may_sign_in: true, usage };
        Self {
            current: ArcSwap::from_pointee(Fleets { all: vec![anonymous], may_exclude: Arc::default() }),
            usages,
        }
    }
}

impl FleetTable {
    pub fn load(&self) -> Guard<Arc<Fleets>> {
        self.current.load()
    }

    /// What [`Self::switch`] is to be given. Each fleet keeps its number.
    pub fn prepare(&self, settings: &Settings) -> Result<Arc<Fleets>, String> {
        let mut fleets = self.load().all.clone();
        fleets.iter_mut().for_each(|fleet| fleet.may_sign_in = false);
        fleets[0].may_sign_in = settings.access.anonymous;
        fleets[0].settings.services = settings.access.services.clone();
        for (index, own) in settings.fleets.iter().enumerate() {
            let id = FleetId::of(&own.name);
            match fleets.iter_mut().find(|fleet| fleet.id == id) {
                Some(fleet) if fleet.settings.name != own.name => {
                    return Err(format!(
                        "fleets[{index}].name has the same hash as another fleet's; change it"
                    ));
                }
                Some(fleet) => (fleet.settings, fleet.may_sign_in) = (own.clone(), true),
                None => {
                    let number = fleets.len().try_into().map(FleetNumber);
                    let number =
                        number.map_err(|_| "fleets: too many have come and gone since the start; restart")?;
                    let (settings, usage) = (own.clone(), self.usage(id));
                    fleets.push(Fleet { id, number, settings, may_sign_in: true, usage });
                }
            }
        }
        Ok(Fleets { all: fleets, may_exclude: self.load().may_exclude.clone() }.into())
    }

    pub fn switch(&self, fleets: Arc<Fleets>) {
        self.current.store(fleets);
    }

    fn usage(&self, id: FleetId) -> Arc<Usage> {
        self.usages.lock().entry(id).or_default().clone()
    }

    /// For a store that is about to count everything afresh.
    pub fn clear_usage(&self) {
        self.usages.lock().values().for_each(|usage| usage.clear());
    }

    /// Takes note of a change that the store has made.
    pub fn count(&self, id: FleetId, measure: Measure, change: i64, now: Timestamp) {
        let fleets = self.load();
        let is_restricted = measure == Measure::Banned || id != FleetId::ANONYMOUS;
        if is_restricted && change > 0 && !fleets.may_exclude.load(Ordering::Relaxed) {
            fleets.may_exclude.store(true, Ordering::Relaxed);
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
