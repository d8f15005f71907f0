//! The records of a device, its presence in a cluster, and its subscriptions.

use serde::{Deserialize, Serialize};

use super::mailbox::Mailbox;
use crate::mailbox::absence::CheckIns;
use crate::mailbox::cluster::NodeId;
use crate::mailbox::request::{AppRegistration, Attempts, Refusal, SleepState};
use crate::model::{Address, Enrolment, MessageId, Naming, Timestamp, Urgency, WakeAddress};

/// All that a sign-in, a push and an ack need to know of a device, in one point lookup.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Device {
    // The first fields must encode as `DeviceHeader` does.
    pub enrolment: Enrolment,
    pub sleep_state: SleepState,
    pub mailbox: Mailbox,
    pub seen_at: Timestamp,
    pub subscriptions: u32,
    pub wake: Option<WakeAddress>,
    /// The ids at which up to four subscriptions began, or zero. A match saves a push the lookup of its subscription.
    pub joined_at: [MessageId; 4],
    /// Set while the device is idle: the minimum urgency to restore when it becomes active.
    pub min_urgency_when_active: Option<Urgency>,
    pub check_ins: CheckIns,
    pub naming: Option<Box<Naming>>,
}

/// The first fields of a [`Device`]. They can be decoded without the rest, for its fleet's counts.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
pub struct DeviceHeader {
    pub enrolment: Enrolment,
    pub sleep_state: SleepState,
    pub mail_bytes: u64,
}

impl Device {
    pub fn header(&self) -> DeviceHeader {
        DeviceHeader {
            enrolment: self.enrolment,
            sleep_state: self.sleep_state,
            mail_bytes: self.mailbox.bytes,
        }
    }

    pub fn name(&self) -> Option<&str> {
        self.naming.as_ref().map(|naming| naming.name.as_str())
    }

    /// Refuses a device that is banned or superseded.
    pub fn check_access(&self) -> Result<(), Refusal> {
        match self.enrolment.access_denial() {
            Some(access_denial) => Err(Refusal::AccessDenied(access_denial)),
            None => Ok(()),
        }
    }

    /// Whether the device is kept however long it is offline. A named device could not enrol again, and a ban must
    /// last.
    pub fn is_exempt_from_absence(&self) -> bool {
        self.enrolment.is_banned || self.naming.is_some() && !self.enrolment.is_superseded
    }

    /// Whether the device is superseded, and its subscriptions and mail have yet to be dropped.
    pub fn needs_emptying(&self) -> bool {
        self.enrolment.is_superseded && self.subscriptions > 0
    }

    pub fn join(&mut self, subscription: &Subscription) {
        self.subscriptions += 1;
        self.replace_joined_at(MessageId(0), subscription.joined_at);
    }

    pub fn leave(&mut self, subscription: &Subscription) {
        self.subscriptions = self.subscriptions.saturating_sub(1);
        self.replace_joined_at(subscription.joined_at, MessageId(0));
    }

    fn replace_joined_at(&mut self, old: MessageId, new: MessageId) {
        if let Some(id) = self.joined_at.iter_mut().find(|id| **id == old) {
            *id = new;
        }
    }

    /// The minimum urgency that the device has asked for, ignoring idleness.
    pub fn requested_urgency(&self) -> Urgency {
        self.min_urgency_when_active.unwrap_or(self.mailbox.min_urgency)
    }

    /// Sets the minimum urgency. While the device is idle, mail below normal urgency is also held back.
    pub fn set_min_urgency(&mut self, urgency: Urgency, is_idle: bool) {
        self.min_urgency_when_active = is_idle.then_some(urgency);
        self.mailbox.min_urgency = if is_idle { urgency.max(Urgency::WAKES) } else { urgency };
    }

    /// Whether the record is kept only until its mail has been removed.
    pub fn is_forgotten(&self) -> bool {
        self.mailbox.cleanup.as_ref().is_some_and(|cleanup| cleanup.is_forgotten)
    }

    /// Whether a round of wake-ups has begun, but has sent nothing yet.
    pub fn awaits_first_datagram(&self) -> bool {
        matches!(self.sleep_state, SleepState::Waking(Attempts { count: 0, .. }))
    }
}

/// What only a cluster needs to know of a device.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Presence {
    /// The node that holds the device's socket, or held it when that node died.
    pub node: Option<NodeId>,
    pub signed_in_at: Timestamp,
    /// The node that runs the device's round of wake-ups.
    pub waking_node: Option<NodeId>,
    /// The id of the newest mail that was stored for the device, even if it has since been removed.
    pub last_mail: MessageId,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Subscription {
    pub address: Address,
    /// The id at which the subscription began. All its mail has a greater id.
    pub joined_at: MessageId,
    /// Whether the device is in the address's `Audience`.
    pub is_shared: bool,
    /// Set if the subscription is an app's. One from format 1 has none until the app registers again.
    pub app: Option<AppRegistration>,
}
