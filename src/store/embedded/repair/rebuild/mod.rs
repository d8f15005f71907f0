//! Builds a store from the salvaged records. Devices are restored through the rules, so every derived record is
//! consistent with them, whatever was lost. The result has one partition, and the first start splits it up.

mod broadcasts;
mod devices;
mod outboxes;
mod state;
mod streams;
mod target;

use self::state::Rebuild;
use self::target::Target;
use super::report::{Finding, Report};
use super::staging::Staging;
use crate::config::Settings;
use crate::mailbox::absence::Absence;
use crate::mailbox::metadata::Metadata;
use crate::mailbox::records::{Monitor, Monitors};
use crate::mailbox::{Capacity, Context, IdSequence, Key};
use crate::model::{Clock, MessageId, Stripe, Uptime};
use crate::store::embedded::database::Database;
use crate::store::embedded::error::StorageError;
use crate::store::embedded::keys::{self, ID_LEASE};
use crate::store::{FleetTable, NameRecord, Versions};

pub fn rebuild(
    staging: &mut Staging,
    database: &Database,
    settings: &Settings,
    report: &mut Report,
) -> Result<(), StorageError> {
    let mut now = Clock::start().now();
    let metadata = staging.get(Key::METADATA)?.unwrap_or_else(|| {
        report.add(Finding::Metadata);
        Metadata::new(now.calendar, now.calendar)
    });
    now.time = metadata.timeline.clone().resume(now.calendar, Uptime::of_host());
    let mut monitors = Monitors::default();
    for record in staging.scan(Key::MONITORS)? {
        let (key, version) = record?;
        monitors.set(u32::from_be_bytes(key.suffix()), version.decode());
    }
    let mut last = MessageId::default();
    for record in staging.scan(keys::ID_CEILINGS)? {
        last = last.max(record?.1.decode().unwrap_or_default());
    }

    let context = Context {
        now,
        settings,
        fleets: &FleetTable::default().load(),
        stripes: Stripe::ALL,
        ids: IdSequence { last, step: 1 },
        capacity: Capacity::UNLIMITED,
        has_disk_to_spare: true,
        absence: &Absence::new(*settings.limits.absence, now.time),
        metadata: &metadata,
        monitors: &monitors,
        unfinished_broadcasts: &|_| 0,
        has_unfinished_work: false,
        cluster: None,
    };
    let mut rebuild = Rebuild { staging, target: Target::new(database, context), report };
    rebuild.copy::<bytes::Bytes>(Key::NAMESPACES)?;
    rebuild.copy::<Monitor>(Key::MONITORS)?;
    rebuild.copy::<Versions>(Key::VERSIONS)?;
    rebuild.copy::<NameRecord>(Key::NAMES)?;
    outboxes::stage_missing_records(&mut rebuild)?;
    broadcasts::store_all(&mut rebuild)?;
    devices::restore_all(&mut rebuild)?;
    streams::copy_all(&mut rebuild)?;
    broadcasts::resume_fan_outs(&mut rebuild)?;
    outboxes::drain(&mut rebuild)?;
    broadcasts::release_all(&mut rebuild)?;

    let target = &mut rebuild.target;
    // If the id ceiling was lost, devices may have seen ids above those of the surviving mail, so a lease is skipped.
    target.put(keys::ID_CEILINGS, &MessageId(target.context.ids.last.0.saturating_add(ID_LEASE)))?;
    target.put(Key::METADATA, &metadata)?;
    target.commit()
}
