//! Creates and removes monitors, and tracks which node has each one's consumer.

use bytes::Bytes;

use super::cluster::{ConsumerNodes, NodeId};
use super::effect::Effect;
use super::key::Key;
use super::namespaces;
use super::records::Monitor;
use super::request::{MonitorClaim, Namespace, Refusal, Watch};
use super::transaction::{Error, Transaction};
use crate::model::Stream;

pub fn consumer_nodes(tx: &Transaction) -> Result<ConsumerNodes, Error> {
    let records = tx.scan(Key::CONSUMER_NODES.all(), usize::MAX);
    records.map(|record| record.map(|(key, node)| (u32::from_be_bytes(key.suffix()), node))).collect()
}

pub fn set_watch(
    tx: &mut Transaction,
    id: u32,
    watch: Option<&(Watch, Bytes)>,
    is_restart: bool,
) -> Result<(), Error> {
    let (watch, record) = watch.map(|(watch, record)| (watch, record)).unzip();
    if is_restart || tx.cx.cluster.is_none() {
        namespaces::put(tx, Namespace::Monitors, id.into(), record)?;
    } else {
        // Another node may have deleted the monitor since this one read it, or may have its consumer.
        let is_deleted =
            tx.get_bytes(namespaces::prefix_of(tx, Namespace::Monitors).label(id.into()))?.is_none();
        if is_deleted || monitor(tx, id)?.map(|monitor| monitor.watch).as_ref() == watch {
            return Ok(());
        }
    }
    set_monitor(tx, id, watch.map(|watch| Monitor { watch: watch.clone(), has_consumer: false }))
}

pub fn claim_monitor(tx: &mut Transaction, id: u32, claim: MonitorClaim) -> Result<(), Error> {
    let watch = monitor(tx, id)?.ok_or(Refusal::Unknown)?.watch;
    if let Some(cluster) = tx.cx.cluster
        && claim != MonitorClaim::Take
        && let Some(node) = tx.get::<NodeId>(Key::CONSUMER_NODES.label(id.into()))?
        && node != cluster.nodes.own
        && !cluster.nodes.is_dead(node)
    {
        return Err(Refusal::Replaced.into());
    }
    set_monitor(tx, id, Some(Monitor { watch, has_consumer: claim != MonitorClaim::Release }))
}

pub fn release_dead_consumers(tx: &mut Transaction) -> Result<(), Error> {
    let Some(cluster) = tx.cx.cluster else { return Ok(()) };
    for (id, node) in consumer_nodes(tx)? {
        if cluster.nodes.is_dead(node) {
            claim_monitor(tx, id, MonitorClaim::Release)?;
        }
    }
    Ok(())
}

/// Loads a monitor. A cluster reads the record, since the node's cached copy may be stale.
fn monitor(tx: &Transaction, id: u32) -> Result<Option<Monitor>, Error> {
    match tx.cx.cluster {
        Some(_) => tx.get(Key::MONITORS.label(id.into())),
        None => Ok(tx.monitors().get(id).cloned()),
    }
}

fn set_monitor(tx: &mut Transaction, id: u32, monitor: Option<Monitor>) -> Result<(), Error> {
    if !monitor.as_ref().is_some_and(|monitor| monitor.watch.records_without_consumer) {
        tx.add_effect(Effect::Clear(Stream::Monitor(id)));
    }
    if let Some(cluster) = tx.cx.cluster {
        let has_consumer = monitor.as_ref().is_some_and(|monitor| monitor.has_consumer);
        tx.set(Key::CONSUMER_NODES.label(id.into()), has_consumer.then_some(&cluster.nodes.own))?;
        // A new revision makes every node reload, even if only the record in the namespace has changed.
        let revision = tx.ids().next();
        tx.put(Key::REVISION, &revision)?;
    }
    tx.set(Key::MONITORS.label(id.into()), monitor.as_ref())?;
    tx.monitors_mut().set(id, monitor);
    Ok(())
}
