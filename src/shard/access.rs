//! Closes devices that may not stay, and counts those of each fleet.

use std::time::Duration;

use super::Shard;
use super::connection::{Connection, Phase};
use super::context::Context;
use crate::io::Driver;
use crate::model::{CloseReason, Exclusion, FleetId, Tick};
use crate::protocols::access::check_service;
use crate::protocols::{Dialect, Service, Site};
use crate::store::FleetNumber;

const SLOTS_PER_PASS: usize = 1024;

/// Far longer than a connection takes from its upgrade to its sign-in.
const DISTRUST_FOR: Duration = Duration::from_secs(300);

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
    } else if let Err(exclusion) = check_service(fleet, Service::of_bare(dialect).map(Service::name)) {
        Some(exclusion.close_reason())
    } else {
        Service::ALL.iter().any(is_withdrawn).then_some(CloseReason::AccessChanged)
    }
}

/// A pass over all slots, after a reload.
#[derive(Default)]
pub struct Eviction {
    next_slot: usize,
    /// Fleets that have lost a CA certificate. No session says which one vouched for it, so all that may have shown
    /// a certificate must come again.
    distrusted: Vec<FleetId>,
}

/// Fleets that have lately lost a CA certificate, each with the time until which that counts. An [`Eviction`] misses
/// a connection that is between two shards.
#[derive(Default)]
pub struct Distrust(Vec<(FleetId, Tick)>);

impl Distrust {
    /// Whether a connection that is signing in has shown a certificate which may have been good only before a reload.
    pub fn covers(&self, cx: &Context, connection: &Connection, fleet: FleetNumber) -> bool {
        let site = &cx.protocols.site;
        let chain = connection.tls.as_ref().map_or(&[][..], |tls| tls.client_chain());
        self.0.iter().any(|(id, until)| *id == site.fleets.numbered(fleet).id && *until > cx.now.tick)
            && !chain.is_empty()
            && site.authorities.identify(chain, cx.now.calendar).is_none()
    }
}

impl Eviction {
    fn reason(&self, site: &Site, connection: &Connection) -> Option<CloseReason> {
        let tls = connection.tls.as_ref().filter(|_| !self.distrusted.is_empty());
        let is_distrusted = match &connection.phase {
            Phase::Device(session) => {
                if let Some(reason) = eviction(site, session.fleet, session.dialect) {
                    return Some(reason);
                }
                tls.is_some() && self.distrusted.contains(&site.fleets.numbered(session.fleet).id)
            }
            // Its certificate was checked as it was upgraded.
            Phase::Greeting(_) | Phase::Migrating => tls.is_some_and(|tls| !tls.client_chain().is_empty()),
            _ => false,
        };
        is_distrusted.then_some(CloseReason::AccessChanged)
    }
}

impl<D: Driver> Shard<D> {
    pub(super) fn start_eviction(&mut self, distrusted: Vec<FleetId>) {
        let now = self.cx.now.tick;
        self.distrust.0.retain(|(_, until)| *until > now);
        self.distrust.0.extend(distrusted.iter().map(|fleet| (*fleet, now + DISTRUST_FOR)));
        let eviction = self.evicting.get_or_insert_default();
        eviction.next_slot = 0;
        eviction.distrusted.extend(distrusted);
    }

    /// Looks at a few more slots.
    pub(super) fn evict(&mut self) {
        let Some(eviction) = self.evicting.take() else { return };
        let until = self.slots_used.min(eviction.next_slot + SLOTS_PER_PASS);
        for slot in eviction.next_slot..until {
            if let Some(connection) = self.connections.get(slot)
                && let Some(reason) = eviction.reason(&self.cx.protocols.site, connection)
            {
                self.with(slot, |connection, cx| connection.close(cx, reason));
            }
        }
        self.evicting = (until < self.slots_used).then_some(Eviction { next_slot: until, ..eviction });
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
