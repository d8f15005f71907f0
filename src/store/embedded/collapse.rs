//! Finds the waiting message that a new one replaces.
//!
//! Web Push has a record for each key. GCM keeps only a few keys of a group, and so has one for each group:
//! counting them by a scan would mean passing the tombstone of every key that was ever used.

use super::Fault;
use super::ledger::Ledger;
use super::records::Key;
use crate::model::{CollapseKey, DeviceId, Message, MessageId, Service};

const GROUP_KEYS_MAX: usize = 4;

/// Oldest first.
type Group = Vec<(CollapseKey, MessageId)>;

impl Ledger {
    pub fn replaced_by(&self, device: DeviceId, message: &Message) -> Result<Option<MessageId>, Fault> {
        let Some(key) = message.collapse_key else { return Ok(None) };
        if message.address.service != Service::Gcm {
            return self.tables.get(Key::COLLAPSING.device(device).collapse_key(key));
        }
        let group = self.group(device, key)?;
        let oldest = group.first().filter(|_| group.len() >= GROUP_KEYS_MAX && !message.is_live_only());
        Ok(group.iter().find(|(waiting, _)| *waiting == key).or(oldest).map(|(_, id)| *id))
    }

    /// Notes that the message waits under this id, or with `None` that it no longer does.
    pub fn index_collapse_key(
        &mut self,
        device: DeviceId,
        message: &Message,
        id: Option<MessageId>,
    ) -> Result<(), Fault> {
        let Some(key) = message.collapse_key else { return Ok(()) };
        if message.address.service != Service::Gcm {
            return self.tables.set(Key::COLLAPSING.device(device).collapse_key(key), id.as_ref());
        }
        let mut group = self.group(device, key)?;
        group.retain(|(waiting, _)| *waiting != key);
        group.extend(id.map(|id| (key, id)));
        self.tables.set(Key::GROUPS.device(device).group(key), (!group.is_empty()).then_some(&group))
    }

    fn group(&self, device: DeviceId, key: CollapseKey) -> Result<Group, Fault> {
        Ok(self.tables.get(Key::GROUPS.device(device).group(key))?.unwrap_or_default())
    }
}
