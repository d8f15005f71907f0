//! Makes a store of the salvaged records. Devices go in through the rules, so all that follows from them agrees with
//! them, whatever has been lost. The result is one partition's, and the first start shares it out.

mod broadcasts;
mod devices;
mod outboxes;
mod streams;
mod target;

use serde::de::DeserializeOwned;

use self::target::Target;
use super::report::{Finding, Report};
use super::staging::Staging;
use crate::config::Settings;
use crate::mailbox::absence::Absence;
use crate::mailbox::metadata::Metadata;
use crate::mailbox::records::{Monitor, Monitors};
use crate::mailbox::{Context, Ids, Key, Room};
use crate::model::{Clock, MessageId, Stripe, Uptime};
use crate::store::embedded::database::Database;
use crate::store::embedded::fault::Fault;
use crate::store::embedded::keys::{self, ID_LEASE};
use crate::store::{FleetTable, NameRecord, Versions};

struct Rebuild<'a, 'r> {
    staging: &'a mut Staging,
    target: Target<'a>,
    report: &'a mut Report<'r>,
}

pub fn rebuild(
    staging: &mut Staging,
    database: &Database,
    settings: &Settings,
    report: &mut Report,
) -> Result<(), Fault> {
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
        ids: Ids { last, step: 1 },
        room: Room::UNLIMITED,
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
    outboxes::supply_records(&mut rebuild)?;
    broadcasts::store_all(&mut rebuild)?;
    devices::restore_all(&mut rebuild)?;
    streams::copy_all(&mut rebuild)?;
    broadcasts::resume_fan_outs(&mut rebuild)?;
    outboxes::drain(&mut rebuild)?;
    broadcasts::release_all(&mut rebuild)?;

    let target = &mut rebuild.target;
    // If the ceiling was lost, devices may have seen ids above those of the mail that is left.
    target.put(keys::ID_CEILINGS, &MessageId(target.context.ids.last.0.saturating_add(ID_LEASE)))?;
    target.put(Key::METADATA, &metadata)?;
    target.commit()
}

impl Rebuild<'_, '_> {
    /// For records that depend on no other.
    fn copy<T: DeserializeOwned>(&mut self, kind: Key) -> Result<(), Fault> {
        for record in self.staging.scan(kind)? {
            let (key, version) = record?;
            match version.decode::<T>() {
                Some(_) => self.target.write(key, version.value.as_deref().map(Into::into))?,
                None => self.report.add(Finding::Record(key)),
            }
        }
        Ok(())
    }
}
