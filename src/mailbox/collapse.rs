//! Finds the waiting message that a new one replaces.
//!
//! Most mail has one record for each collapse key. An app's mail keeps only a few keys of each group, so it has one
//! record for each group. Counting a group's keys by a scan would read the tombstone of every key ever used.

use super::key::Key;
use super::records::{Entry, Mailbox};
use super::transaction::{Error, Transaction};
use crate::model::{CollapseKey, DeviceId, Message, MessageId, Origin};

const GROUP_KEYS_MAX: usize = 4;

/// A group's waiting messages, oldest first.
type Group = Vec<(CollapseKey, MessageId)>;

/// The waiting message that `message` replaces: the one with the same key, or else the oldest of a full group.
pub fn replaced_by(
    tx: &Transaction,
    device: DeviceId,
    mailbox: &Mailbox,
    message: &Message,
    origin: &Origin,
) -> Result<Option<MessageId>, Error> {
    let Some(key) = message.collapse_key else { return Ok(None) };
    if mailbox.is_empty() {
        return Ok(None);
    }
    if origin.envelope().is_none() {
        return tx.get(Key::COLLAPSING.device(device).collapse_key(key));
    }
    let group: Group = tx.get(Key::GROUPS.device(device).group(key))?.unwrap_or_default();
    let evicts_oldest = group.len() >= GROUP_KEYS_MAX && !message.is_live_only();
    let oldest = if evicts_oldest { group.first() } else { None };
    Ok(group.iter().find(|(waiting, _)| *waiting == key).or(oldest).map(|(_, id)| *id))
}

/// Indexes an entry by its collapse key. Call it after removing the entry that it replaces, and before
/// `Mailbox::count_in`.
pub fn add(
    tx: &mut Transaction,
    device: DeviceId,
    mailbox: &Mailbox,
    id: MessageId,
    entry: &Entry,
) -> Result<(), Error> {
    let Some(key) = entry.collapse_key else { return Ok(()) };
    if entry.origin.envelope().is_none() {
        return tx.create(Key::COLLAPSING.device(device).collapse_key(key), &id, &[]);
    }
    let group_key = Key::GROUPS.device(device).group(key);
    let mut group: Group =
        if mailbox.is_empty() { Vec::new() } else { tx.get(group_key)?.unwrap_or_default() };
    group.push((key, id));
    tx.create(group_key, &group, &[])
}

pub fn remove(tx: &mut Transaction, device: DeviceId, entry: &Entry) -> Result<(), Error> {
    let Some(key) = entry.collapse_key else { return Ok(()) };
    if entry.origin.envelope().is_none() {
        tx.remove(Key::COLLAPSING.device(device).collapse_key(key));
        return Ok(());
    }
    let group_key = Key::GROUPS.device(device).group(key);
    let mut group: Group = tx.get(group_key)?.unwrap_or_default();
    group.retain(|(waiting, _)| *waiting != key);
    tx.set(group_key, (!group.is_empty()).then_some(&group))
}
