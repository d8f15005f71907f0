//! Closes the devices that new settings no longer let in, after a reload or a handover.

use std::time::Duration;

use crate::model::{CloseReason, FleetId, Tick};
use crate::protocols::access::check_service;
use crate::protocols::{Dialect, Service, SignIn, Site};
use crate::shard::context::Context;
use crate::shard::state::{Connection, Phase};
use crate::shard::table::Table;
use crate::store::FleetNumber;

const SLOTS_PER_PASS: usize = 1024;

/// How long certificates are verified again at sign-in after their fleet has lost a CA certificate. It is far longer
/// than a connection takes from its upgrade to its sign-in.
const REVERIFY_FOR: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Evictions {
    scan: Option<Scan>,
    /// Fleets that have lately lost a CA certificate, each with the end of its [`REVERIFY_FOR`]. The scan is not
    /// enough, since it misses a connection that is between two shards.
    reverify_until: Vec<(FleetId, Tick)>,
}

#[derive(Default)]
struct Scan {
    next_slot: usize,
    /// Fleets that have lost a CA certificate. A session does not record which CA signed its certificate, so every
    /// device that may have shown one must connect again.
    fleets_with_removed_ca: Vec<FleetId>,
}

impl Evictions {
    pub fn is_active(&self) -> bool {
        self.scan.is_some()
    }

    /// Starts the scan, or starts it again from the first slot.
    pub fn start(&mut self, fleets_with_removed_ca: Vec<FleetId>, now: Tick) {
        self.reverify_until.retain(|(_, until)| *until > now);
        self.reverify_until.extend(fleets_with_removed_ca.iter().map(|fleet| (*fleet, now + REVERIFY_FOR)));
        let scan = self.scan.get_or_insert_default();
        scan.next_slot = 0;
        scan.fleets_with_removed_ca.extend(fleets_with_removed_ca);
    }

    /// Scans a few more slots.
    pub fn advance(&mut self, table: &mut Table, cx: &mut Context) {
        let Some(scan) = self.scan.take() else { return };
        let (slots, next) = table.scan(scan.next_slot, SLOTS_PER_PASS);
        for slot in slots {
            if let Some(connection) = table.get(slot)
                && let Some(reason) = scan.close_reason(&cx.protocols.site, connection)
            {
                table.update(cx, slot, |connection, cx| connection.close(cx, reason));
            }
        }
        self.scan = next.map(|next_slot| Scan { next_slot, ..scan });
    }

    /// Whether a reload since the device was admitted has taken its access away.
    pub(super) fn forbids_sign_in(&self, connection: &Connection, cx: &Context, sign_in: &SignIn) -> bool {
        let site = &cx.protocols.site;
        if lost_access(site, sign_in.fleet, sign_in.dialect).is_some() {
            return true;
        }
        let fleet = site.fleets.numbered(sign_in.fleet).id;
        let must_reverify =
            self.reverify_until.iter().any(|(id, until)| *id == fleet && *until > cx.now.tick);
        let chain = connection.client_chain();
        must_reverify && !chain.is_empty() && site.authorities.identify(chain, cx.now.calendar).is_none()
    }
}

impl Scan {
    /// Why a connection must go, if it must.
    fn close_reason(&self, site: &Site, connection: &Connection) -> Option<CloseReason> {
        let may_rely_on_removed_ca = match &connection.phase {
            Phase::Device(session) => {
                if let Some(reason) = lost_access(site, session.fleet, session.dialect) {
                    return Some(reason);
                }
                connection.tls.is_some()
                    && self.fleets_with_removed_ca.contains(&site.fleets.numbered(session.fleet).id)
            }
            // The certificate was verified at the upgrade, against the old CA certificates.
            Phase::Unauthenticated(_) | Phase::Migrating => {
                !self.fleets_with_removed_ca.is_empty() && !connection.client_chain().is_empty()
            }
            _ => false,
        };
        may_rely_on_removed_ca.then_some(CloseReason::AccessChanged)
    }
}

/// Why a device that was admitted under earlier settings has no access under these, if it has none.
fn lost_access(site: &Site, number: FleetNumber, dialect: Dialect) -> Option<CloseReason> {
    let fleet = site.fleets.numbered(number);
    let is_withdrawn =
        |service: &Service| dialect.services().includes(*service) && !site.may_use(number, service.name());
    if !fleet.may_sign_in && number == FleetNumber::ANONYMOUS {
        Some(CloseReason::Anonymous)
    } else if !fleet.may_sign_in {
        // A device whose fleet has gone may come back as an anonymous one, or with another fleet's key.
        Some(CloseReason::AccessChanged)
    } else if let Err(access_denial) = check_service(fleet, Service::of_bare(dialect).map(Service::name)) {
        Some(access_denial.close_reason())
    } else {
        Service::ALL.iter().any(is_withdrawn).then_some(CloseReason::AccessChanged)
    }
}
