//! Which node of a cluster holds a device's socket, and which is waking it.
//!
//! While one node holds the socket, no other can read the device's mail, hold that back, put it to sleep or say that
//! it has left. A node's death writes nothing here, since its id is simply no longer among the living.
//!
//! Outside a cluster there is no such record, and each function here does what is right for a single node.

use std::time::Duration;

use super::census;
use super::cluster::{Membership, NodeId};
use super::key::Key;
use super::records::Presence;
use super::request::Refusal;
use super::transaction::{Error, Hint, Signal, Transaction};
use crate::model::{CloseReason, DeviceId, Mail, MessageId, Timestamp};

const CLOCKS_AGREE_WITHIN: Duration = Duration::from_secs(1);

fn load<'a>(tx: &Transaction<'a>, device: DeviceId) -> Result<Option<(&'a Membership, Presence)>, Error> {
    let Some(cluster) = tx.cx.cluster else { return Ok(None) };
    Ok(Some((cluster.nodes, tx.get(Key::PRESENCES.device(device))?.unwrap_or_default())))
}

fn save(tx: &mut Transaction, device: DeviceId, presence: &Presence) -> Result<(), Error> {
    tx.put(Key::PRESENCES.device(device), presence)
}

/// The device has signed in here. The node that had it is told to close its socket.
pub fn enter(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    let Some((nodes, presence)) = load(tx, device)? else { return Ok(()) };
    if let Some(other) = presence.node.filter(|node| *node != nodes.own) {
        tx.signal(Signal::Hint(other, Hint::Recheck(device)));
    }
    census::count_move(tx, device, presence.node, Some(nodes.own))?;
    save(tx, device, &Presence { node: Some(nodes.own), signed_in_at: tx.time(), ..presence })
}

/// Whether a sign-in here that `came_at` that time, and was held up, has been followed by one elsewhere.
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

/// Refuses a node whose socket has been replaced by one on another node.
pub fn check(tx: &Transaction, device: DeviceId) -> Result<(), Error> {
    if is_elsewhere(tx, device)? { Err(Refusal::Replaced.into()) } else { Ok(()) }
}

/// The same, and makes up for a sign-in that was lost in an outage or a failover. Says whether one was.
pub fn confirm(tx: &mut Transaction, device: DeviceId) -> Result<bool, Error> {
    match load(tx, device)? {
        Some((_, Presence { node: None, .. })) => enter(tx, device).map(|()| true),
        Some((nodes, presence)) if presence.node != Some(nodes.own) => Err(Refusal::Replaced.into()),
        _ => Ok(false),
    }
}

/// Has this node's socket read the mailbox again, which closes it if the device is elsewhere.
pub fn recheck(tx: &mut Transaction, device: DeviceId) {
    if let Some(cluster) = tx.cx.cluster {
        tx.signal(Signal::Hint(cluster.nodes.own, Hint::Recheck(device)));
    }
}

/// Has this node close the device's socket, whichever node the store has it down for.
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

/// The living node that holds the device's socket, with its name if this node has heard that.
pub fn holder<'a>(
    tx: &Transaction<'a>,
    device: DeviceId,
) -> Result<Option<(NodeId, Option<&'a str>)>, Error> {
    let Some((nodes, presence)) = load(tx, device)? else { return Ok(None) };
    let node = presence.node.filter(|node| !nodes.is_dead(*node));
    Ok(node.map(|node| (node, nodes.living.get(&node).map(String::as_str))))
}

/// The record lasts for as long as the device is stored or connected.
pub fn remove_if_unused(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    if tx.cx.cluster.is_some()
        && tx.get_bytes(Key::DEVICES.device(device))?.is_none()
        && holder(tx, device)?.is_none()
    {
        tx.remove(Key::PRESENCES.device(device));
    }
    Ok(())
}

/// Has the node that holds the device's socket close it.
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

/// Passes new mail to the device's socket. It comes before [`note_stored`].
pub fn announce_mail(tx: &mut Transaction, device: DeviceId, mail: Mail) -> Result<(), Error> {
    match load(tx, device)? {
        None => tx.signal(Signal::Mail(device, mail)),
        Some((_, Presence { node: Some(node), last_mail: previous, .. })) => {
            tx.signal(Signal::Hint(node, Hint::Mail { device, mail, previous }))
        }
        Some(_) => {}
    }
    Ok(())
}

pub fn note_stored(tx: &mut Transaction, device: DeviceId, id: MessageId) -> Result<(), Error> {
    let Some((_, presence)) = load(tx, device)? else { return Ok(()) };
    save(tx, device, &Presence { last_mail: id, ..presence })
}

/// All the device's mail so far has this id or less, and all that is to come a greater one.
pub fn last_id(tx: &Transaction, device: DeviceId) -> Result<MessageId, Error> {
    Ok(load(tx, device)?.map_or(tx.last_id(), |(_, presence)| presence.last_mail))
}

/// One node runs a round of wake-ups, so that each datagram is sent once. Says whether this one does, or may.
pub fn may_wake(tx: &Transaction, device: DeviceId) -> Result<bool, Error> {
    Ok(load(tx, device)?.is_none_or(|(nodes, presence)| {
        presence.waker.is_none_or(|waker| waker == nodes.own || nodes.is_dead(waker))
    }))
}

pub fn own_round(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    set_waker(tx, device, tx.cx.cluster.map(|cluster| cluster.nodes.own))
}

pub fn set_waker(tx: &mut Transaction, device: DeviceId, waker: Option<NodeId>) -> Result<(), Error> {
    match load(tx, device)? {
        Some((_, presence)) if presence.waker != waker => {
            tx.signal(Signal::WakerChanged { device, from: presence.waker, to: waker });
            save(tx, device, &Presence { waker, ..presence })
        }
        _ => Ok(()),
    }
}
