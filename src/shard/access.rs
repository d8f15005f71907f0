//! Closes devices that may not stay, and counts those of each fleet.

use super::Shard;
use super::connection::{Connection, Phase};
use super::context::Context;
use crate::io::Driver;
use crate::model::{CloseReason, Exclusion};
use crate::protocols::access::check_service;
use crate::protocols::{Dialect, Service, Site};
use crate::store::FleetNumber;

const SLOTS_PER_PASS: usize = 1024;

/// Why a device that was admitted under earlier settings must go, if it must.
pub fn eviction(site: &Site, number: FleetNumber, dialect: Dialect) -> Option<CloseReason> {
    let fleet = site.fleets.numbered(number);
    let is_withdrawn =
        |service: &Service| dialect.services().includes(*service) && !site.may_use(number, service.name());
    if !fleet.may_sign_in {
        // One whose fleet has gone may come back as an anonymous device, or with another fleet's key.
        Some(if number == FleetNumber::ANONYMOUS {
            CloseReason::Anonymous
        } else {
            CloseReason::AccessChanged
        })
    } else if let Err(exclusion) = check_service(fleet, dialect.only_service()) {
        Some(exclusion.close_reason())
    } else {
        Service::ALL.iter().any(is_withdrawn).then_some(CloseReason::AccessChanged)
    }
}

impl<D: Driver> Shard<D> {
    /// After a reload, looks at a few more slots.
    pub(super) fn evict(&mut self) {
        let Some(from) = self.evicting else { return };
        let until = self.slots_used.min(from + SLOTS_PER_PASS);
        self.evicting = (until < self.slots_used).then_some(until);
        for slot in from..until {
            if let Some(Phase::Device(session)) =
                self.connections.get(slot).map(|connection| &connection.phase)
                && let Some(reason) = eviction(&self.cx.protocols.site, session.fleet, session.dialect)
            {
                self.with(slot, |connection, cx| connection.close(cx, reason));
            }
        }
    }
}

impl Connection {
    pub(super) fn exclude(&mut self, cx: &mut Context, exclusion: Exclusion) {
        cx.counters.exclusions(exclusion).add(1);
        self.close(cx, exclusion.close_reason());
    }

    pub(super) fn count_in_fleet(&self, cx: &Context, is_connected: bool) {
        if let Phase::Device(session) = &self.phase
            && session.fleet != FleetNumber::ANONYMOUS
        {
            // The store's table is switched before any shard's, so it has every number.
            cx.node
                .fleets
                .load()
                .numbered(session.fleet)
                .usage
                .note_socket(session.device.stripe(), is_connected);
        }
    }
}
