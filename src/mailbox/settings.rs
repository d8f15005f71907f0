//! The records that belong to no device: monitors, the versions of broadcasts, and the links' own.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::cluster::{Attendants, NodeId};
use super::key::Key;
use super::operation::Effect;
use super::records::{Monitor, Monitors};
use super::request::{Attendance, Namespace, Refusal, VERSIONS_MAX, Versions, Watch};
use super::transaction::{Error, Signal, Transaction};
use crate::model::Stream;

const RECORDS_PER_ANSWER: usize = 1024;

/// What every node of a cluster keeps a copy of.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Registry {
    pub versions: Versions,
    pub monitors: Monitors,
    pub attendants: Attendants,
}

pub fn registry(tx: &Transaction) -> Result<Registry, Error> {
    let mut monitors = Monitors::default();
    for record in tx.scan(Key::MONITORS.all(), usize::MAX) {
        let (key, monitor) = record?;
        monitors.set(u32::from_be_bytes(key.suffix()), Some(monitor));
    }
    Ok(Registry { versions: versions(tx)?, monitors, attendants: attendants(tx)? })
}

fn attendants(tx: &Transaction) -> Result<Attendants, Error> {
    let records = tx.scan(Key::ATTENDANTS.all(), usize::MAX);
    records.map(|record| record.map(|(key, node)| (u32::from_be_bytes(key.suffix()), node))).collect()
}

/// The start of the keys of a namespace.
fn prefix_of(tx: &Transaction, namespace: Namespace) -> Key {
    match tx.cx.cluster {
        Some(cluster) => Key::NAMESPACES.scoped_namespace(namespace, cluster.nodes.scope),
        None => Key::NAMESPACES.namespace(namespace),
    }
}

pub fn versions(tx: &Transaction) -> Result<Versions, Error> {
    Ok(tx.get(Key::VERSIONS)?.unwrap_or_default())
}

pub fn set_version(tx: &mut Transaction, name: &str, version: Option<String>) -> Result<(), Error> {
    let mut versions = versions(tx)?;
    match version {
        Some(version) => versions.insert(name.into(), version),
        None => versions.remove(name),
    };
    if versions.len() > VERSIONS_MAX {
        return Err(Refusal::TooManyVersions.into());
    }
    tx.put(Key::VERSIONS, &versions)?;
    tx.signal(Signal::Versions(versions.into()));
    Ok(())
}

pub fn put(
    tx: &mut Transaction,
    namespace: Namespace,
    label: u128,
    value: Option<&Bytes>,
) -> Result<(), Error> {
    let key = prefix_of(tx, namespace).label(label);
    if tx.cx.room.check().is_err() && value.is_some() && tx.get_bytes(key)?.is_none() {
        tx.cx.room.check()?;
    }
    tx.set(key, value)
}

pub fn swap(
    tx: &mut Transaction,
    namespace: Namespace,
    label: u128,
    old: &Option<Bytes>,
    new: &Bytes,
) -> Result<(), Error> {
    if tx.get(prefix_of(tx, namespace).label(label))? != *old {
        return Err(Refusal::Replaced.into());
    }
    put(tx, namespace, label, Some(new))
}

pub fn scan(
    tx: &Transaction,
    namespace: Namespace,
    after: Option<u128>,
) -> Result<Vec<(u128, Bytes)>, Error> {
    let prefix = prefix_of(tx, namespace);
    let start = after.map_or(prefix, |label| prefix.label(label).successor());
    let records = tx.scan(start..prefix.end(), RECORDS_PER_ANSWER).take(RECORDS_PER_ANSWER);
    records.map(|record| record.map(|(key, value)| (u128::from_be_bytes(key.suffix()), value))).collect()
}

pub fn set_watch(
    tx: &mut Transaction,
    id: u32,
    watch: Option<&(Watch, Bytes)>,
    is_restart: bool,
) -> Result<(), Error> {
    let (watch, record) = watch.map(|(watch, record)| (watch, record)).unzip();
    if is_restart || tx.cx.cluster.is_none() {
        put(tx, Namespace::Monitors, id.into(), record)?;
    } else {
        // Another node may have deleted the monitor since this one read it, or may have its consumer.
        let is_deleted = tx.get_bytes(prefix_of(tx, Namespace::Monitors).label(id.into()))?.is_none();
        if is_deleted || monitor(tx, id)?.map(|monitor| monitor.watch).as_ref() == watch {
            return Ok(());
        }
    }
    set_monitor(tx, id, watch.map(|watch| Monitor { watch: watch.clone(), is_attended: false }))
}

pub fn claim_monitor(tx: &mut Transaction, id: u32, attendance: Attendance) -> Result<(), Error> {
    let watch = monitor(tx, id)?.ok_or(Refusal::Unknown)?.watch;
    if let Some(cluster) = tx.cx.cluster
        && attendance != Attendance::Take
        && let Some(node) = tx.get::<NodeId>(Key::ATTENDANTS.label(id.into()))?
        && node != cluster.nodes.own
        && !cluster.nodes.is_dead(node)
    {
        return Err(Refusal::Replaced.into());
    }
    set_monitor(tx, id, Some(Monitor { watch, is_attended: attendance != Attendance::Leave }))
}

pub fn review_attendants(tx: &mut Transaction) -> Result<(), Error> {
    let Some(cluster) = tx.cx.cluster else { return Ok(()) };
    for (id, node) in attendants(tx)? {
        if cluster.nodes.is_dead(node) {
            claim_monitor(tx, id, Attendance::Leave)?;
        }
    }
    Ok(())
}

/// In a cluster the copy at hand may be out of date.
fn monitor(tx: &Transaction, id: u32) -> Result<Option<Monitor>, Error> {
    match tx.cx.cluster {
        Some(_) => tx.get(Key::MONITORS.label(id.into())),
        None => Ok(tx.monitors().get(id).cloned()),
    }
}

fn set_monitor(tx: &mut Transaction, id: u32, monitor: Option<Monitor>) -> Result<(), Error> {
    if !monitor.as_ref().is_some_and(|monitor| monitor.watch.records_unattended) {
        tx.cause(Effect::Clear(Stream::Monitor(id)));
    }
    if let Some(cluster) = tx.cx.cluster {
        let is_attended = monitor.as_ref().is_some_and(|monitor| monitor.is_attended);
        tx.set(Key::ATTENDANTS.label(id.into()), is_attended.then_some(&cluster.nodes.own))?;
        // Every node must hear of it, even if only the record in the namespace has changed.
        let revision = tx.ids().next();
        tx.put(Key::REVISION, &revision)?;
    }
    tx.set(Key::MONITORS.label(id.into()), monitor.as_ref())?;
    tx.monitors_mut().set(id, monitor);
    Ok(())
}
