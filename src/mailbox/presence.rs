//! Which node of a cluster holds a device's socket, and which is waking it.
//!
//! While one node holds the socket, no other can read the device's mail, hold it back, put the device to sleep or
//! report that it has left. A node's death needs no write here, since its id just drops out of the membership.
//!
//! Outside a cluster there is no such record, and each function here does what is right for a single node.

use std::time::Duration;

use super::census;
use super::cluster::{Membership, NodeId};
use super::key::Key;
use super::records::Presence;
use super::request::Refusal;
use super::signal::{Hint, Signal};
use super::transaction::{Error, Transaction};
use crate::model::{CloseReason, DeviceId, Mail, MessageId, Timestamp};

const CLOCKS_AGREE_WITHIN: Duration = Duration::from_secs(1);

fn load<'a>(tx: &Transaction<'a>, device: DeviceId) -> Result<Option<(&'a Membership, Presence)>, Error> {
    let Some(cluster) = tx.cx.cluster else { return Ok(None) };
    Ok(Some((cluster.nodes, tx.get(Key::PRESENCES.device(device))?.unwrap_or_default())))
}

fn save(tx: &mut Transaction, device: DeviceId, presence: &Presence) -> Result<(), Error> {
    tx.put(Key::PRESENCES.device(device), presence)
}

/// Records that the device has signed in on this node. The node that had it is told to close its socket.
pub fn enter(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    let Some((nodes, presence)) = load(tx, device)? else { return Ok(()) };
    if let Some(other) = presence.node.filter(|node| *node != nodes.own) {
        tx.signal(Signal::Hint(other, Hint::Recheck(device)));
    }
    census::count_move(tx, device, presence.node, Some(nodes.own))?;
    save(tx, device, &Presence { node: Some(nodes.own), signed_in_at: tx.time(), ..presence })
}

/// Whether the device has signed in on another node since a delayed sign-in here, which arrived at `came_at`.
pub fn has_moved_since(tx: &Transaction, device: DeviceId, came_at: Timestamp) -> Result<bool, Error> {
    Ok(load(tx, device)?.is_some_and(|(nodes, presence)| {
        presence.node != Some(nodes.own)
            && presence.signed_in_at > came_at
            && tx.time().since(came_at) > CLOCKS_AGREE_WITHIN
    }))
}

pub fn is_elsewhere(tx: &Transaction, device: DeviceId) -> Result<bool, Error> {
    Ok(load(tx, device)?.is_some_and(|(nodes, presence)| presence.node.is_some_and(|node| node != nodes.own)))
}

/// Refuses the request if the device's socket is on another node.
pub fn check(tx: &Transaction, device: DeviceId) -> Result<(), Error> {
    if is_elsewhere(tx, device)? { Err(Refusal::Replaced.into()) } else { Ok(()) }
}

/// Like [`check`], but also redoes a sign-in that was lost in an outage or a failover. Returns whether it did.
pub fn confirm(tx: &mut Transaction, device: DeviceId) -> Result<bool, Error> {
    match load(tx, device)? {
        Some((_, Presence { node: None, .. })) => enter(tx, device).map(|()| true),
        Some((nodes, presence)) if presence.node != Some(nodes.own) => Err(Refusal::Replaced.into()),
        _ => Ok(false),
    }
}

/// Makes this node's connection read the mailbox again, which closes it if the device is on another node.
pub fn recheck(tx: &mut Transaction, device: DeviceId) {
    if let Some(cluster) = tx.cx.cluster {
        tx.signal(Signal::Hint(cluster.nodes.own, Hint::Recheck(device)));
    }
}

/// Makes this node close the device's socket, whichever node the store has on record.
pub fn close_here(tx: &mut Transaction, device: DeviceId, reason: CloseReason) {
    tx.signal(match tx.cx.cluster {
        Some(cluster) => Signal::Hint(cluster.nodes.own, Hint::Disconnect(device, reason)),
        None => Signal::Disconnect(device, reason),
    });
}

pub fn leave(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    match load(tx, device)? {
        Some((nodes, presence)) if presence.node == Some(nodes.own) => {
            census::count_move(tx, device, presence.node, None)?;
            save(tx, device, &Presence { node: None, ..presence })?;
            remove_if_unused(tx, device)
        }
        _ => Ok(()),
    }
}

/// The live node that holds the device's socket, with its name if this node knows it.
pub fn holder<'a>(
    tx: &Transaction<'a>,
    device: DeviceId,
) -> Result<Option<(NodeId, Option<&'a str>)>, Error> {
    let Some((nodes, presence)) = load(tx, device)? else { return Ok(None) };
    let node = presence.node.filter(|node| !nodes.is_dead(*node));
    Ok(node.map(|node| (node, nodes.living.get(&node).map(String::as_str))))
}

/// Removes the presence record of a device that is neither stored nor connected.
pub fn remove_if_unused(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    if tx.cx.cluster.is_some()
        && tx.get_bytes(Key::DEVICES.device(device))?.is_none()
        && holder(tx, device)?.is_none()
    {
        tx.remove(Key::PRESENCES.device(device));
    }
    Ok(())
}

/// Makes the node that holds the device's socket close it.
pub fn disconnect(tx: &mut Transaction, device: DeviceId, reason: CloseReason) -> Result<(), Error> {
    match load(tx, device)? {
        None => tx.signal(Signal::Disconnect(device, reason)),
        Some((_, Presence { node: Some(node), .. })) => {
            tx.signal(Signal::Hint(node, Hint::Disconnect(device, reason)))
        }
        Some(_) => {}
    }
    Ok(())
}

/// Passes new mail to the device's socket. Call it before [`set_last_mail`].
pub fn notify_mail(tx: &mut Transaction, device: DeviceId, mail: Mail) -> Result<(), Error> {
    match load(tx, device)? {
        None => tx.signal(Signal::Mail(device, mail)),
        Some((_, Presence { node: Some(node), last_mail: previous, .. })) => {
            tx.signal(Signal::Hint(node, Hint::Mail { device, mail, previous }))
        }
        Some(_) => {}
    }
    Ok(())
}

pub fn set_last_mail(tx: &mut Transaction, device: DeviceId, id: MessageId) -> Result<(), Error> {
    let Some((_, presence)) = load(tx, device)? else { return Ok(()) };
    save(tx, device, &Presence { last_mail: id, ..presence })
}

/// An id that is at least that of all the device's mail so far, and less than that of all its future mail.
pub fn last_id(tx: &Transaction, device: DeviceId) -> Result<MessageId, Error> {
    Ok(load(tx, device)?.map_or(tx.last_id(), |(_, presence)| presence.last_mail))
}

/// Whether this node runs, or may take over, the device's round of wake-ups. Only one does, so no datagram is sent
/// twice.
pub fn may_wake(tx: &Transaction, device: DeviceId) -> Result<bool, Error> {
    Ok(load(tx, device)?.is_none_or(|(nodes, presence)| {
        presence.waking_node.is_none_or(|waking_node| waking_node == nodes.own || nodes.is_dead(waking_node))
    }))
}

/// Makes this node the one that runs the device's round of wake-ups.
pub fn take_over_round(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    set_waking_node(tx, device, tx.cx.cluster.map(|cluster| cluster.nodes.own))
}

pub fn set_waking_node(
    tx: &mut Transaction,
    device: DeviceId,
    waking_node: Option<NodeId>,
) -> Result<(), Error> {
    match load(tx, device)? {
        Some((_, presence)) if presence.waking_node != waking_node => {
            tx.signal(Signal::WakingNodeChanged { device, from: presence.waking_node, to: waking_node });
            save(tx, device, &Presence { waking_node, ..presence })
        }
        _ => Ok(()),
    }
}
