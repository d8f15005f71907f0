//! Requests about fleets, device names and bans, and their answers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::app::AppTask;
use crate::mailbox::usage::Measure;
use crate::model::{CodeId, DeviceId, Enrolment, FleetId, NameDigest, Naming, Stripe, Timestamp};

#[derive(Debug)]
pub enum FleetRequest {
    /// The device has presented its own credential, which spends the code that it enrolled with. Answered with
    /// `Answer::Enrolled`, unless the device is banned or superseded.
    Authenticate { device: DeviceId },
    /// Synced. Gives a name to a device, and supersedes the one that had it. Answered with a [`Claim`].
    ///
    /// The name and the device have different owners, so the caller must follow this with `Enrol`. If it never
    /// does, a retry with the same code or certificate is answered with the same device.
    ClaimName { fleet: FleetId, by: NameCredential, device: DeviceId, is_new: bool, is_member: bool },
    /// Synced. Makes the device a member of the fleet. Answered with `Answer::Enrolled`.
    Enrol { device: DeviceId, fleet: FleetId, naming: Option<Naming>, is_new: bool, is_replacement: bool },
    /// Synced. Makes this the only valid enrolment code for a name.
    IssueCode { fleet: FleetId, name: String, code: CodeId },
    /// Synced. Bans a device and closes its socket, or lifts its ban.
    Ban { device: DeviceId, is_banned: bool },
    /// Answered with a [`NameRecord`].
    ReadName { name: NameDigest },
    /// Synced. Writes a name's record that is copied from another store.
    RestoreName { record: NameRecord },
    /// Runs a task for each app that the device with this name has registered with the task's sender.
    ForName { name: NameDigest, fleets: Vec<FleetId>, task: Arc<AppTask> },

    /// Answered with `Answer::Census`, for the stripes that have the same owner as this one.
    Census { owner: Stripe },
    /// Reads up to `limit` devices of one owner. Answered with a [`Listing`] of those that match the filter.
    List { from: DeviceId, until: Stripe, filter: DeviceFilter, limit: usize },
    /// Answered with a [`Listing`] of the device, which is empty if the device is not stored.
    Describe { device: DeviceId },
    /// Answered with [`NameMatches`]: the devices whose names may start with `prefix`, in name order.
    Search { prefix: String, fleet: Option<FleetId>, after: Option<NameIndexKey>, limit: usize },
}

/// What a device presents to claim a name.
#[derive(Clone, Debug)]
pub enum NameCredential {
    Code(NameDigest, CodeId),
    /// A client certificate's common name.
    Certificate(String),
}

impl NameCredential {
    pub fn name(&self) -> NameDigest {
        match self {
            Self::Code(name, _) => *name,
            Self::Certificate(name) => NameDigest::of(name),
        }
    }
}

/// The result of [`FleetRequest::ClaimName`].
#[derive(Debug)]
pub struct Claim {
    /// The device that has the name. On a retry, it may be the device that an earlier attempt created.
    pub device: DeviceId,
    pub naming: Naming,
    /// Whether the claim has superseded another device.
    pub is_replacement: bool,
}

/// A device name, with an entry for each fleet that uses it.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct NameRecord {
    pub name: String,
    pub entries: Vec<NameEntry>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct NameEntry {
    pub fleet: FleetId,
    /// The latest enrolment code that was issued.
    pub code: Option<CodeId>,
    pub holder: Option<Holder>,
    /// Devices that were banned while they had the name. No certificate can claim it while there is one.
    pub banned: Vec<DeviceId>,
}

impl NameEntry {
    /// The device that has the name, if it claimed the name with a certificate.
    pub fn certificate_holder(&self) -> Option<DeviceId> {
        self.holder.filter(|holder| holder.code.is_none()).map(|holder| holder.device)
    }
}

/// The device that has a name.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub struct Holder {
    pub device: DeviceId,
    /// The code that the device enrolled with. `None` for a certificate.
    pub code: Option<CodeId>,
    /// Whether the device's id was created at enrolment. Only then may its credential be handed out again.
    pub was_new: bool,
}

/// A change to a device that its name's record must follow.
#[derive(Debug, Deserialize, Serialize)]
pub enum NameChange {
    Released,
    Banned(bool),
    /// The device was copied from another store, in which the name's record may have been lost.
    Restored {
        name: String,
        is_banned: bool,
        by_certificate: bool,
    },
}

/// One measure of one fleet in one stripe.
#[derive(Clone, Copy, Debug)]
pub struct FleetCount {
    pub stripe: Stripe,
    pub fleet: FleetId,
    pub measure: Measure,
    pub count: i64,
}

/// Selects the devices of a listing. A field that is `None` matches every device.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceFilter {
    pub fleet: Option<FleetId>,
    pub is_asleep: Option<bool>,
    pub only_banned: bool,
}

impl DeviceFilter {
    pub fn includes(self, enrolment: Enrolment, is_asleep: bool) -> bool {
        !enrolment.is_superseded
            && self.fleet.is_none_or(|fleet| fleet == enrolment.fleet)
            && self.is_asleep.is_none_or(|required| required == is_asleep)
            && (enrolment.is_banned || !self.only_banned)
    }
}

#[derive(Debug, Default)]
pub struct Listing {
    pub devices: Vec<ListedDevice>,
    /// Where the next listing starts. `None` at the end.
    pub next: Option<DeviceId>,
    /// How many devices were read, whether or not they matched.
    pub read: usize,
}

#[derive(Debug)]
pub struct ListedDevice {
    pub device: DeviceId,
    pub enrolment: Enrolment,
    pub name: Option<String>,
    pub is_asleep: bool,
    /// Whether a live node of a cluster has the device's socket. An embedded store does not know.
    pub is_connected: bool,
    pub seen_at: Timestamp,
    pub waiting: u32,
}

/// A device's key in the index of names: the first bytes of its name, padded with zeros, and then its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameIndexKey(pub [u8; Self::NAME_BYTES + 16]);

impl NameIndexKey {
    /// Names that share a prefix of this length are ordered by their devices' ids.
    pub const NAME_BYTES: usize = 32;

    pub fn of(name: &str, device: DeviceId) -> Self {
        let mut bytes = [0; _];
        let start = Self::start_of(name);
        bytes[..start.len()].copy_from_slice(start);
        bytes[Self::NAME_BYTES..].copy_from_slice(&device.0);
        Self(bytes)
    }

    pub fn start_of(name: &str) -> &[u8] {
        &name.as_bytes()[..name.len().min(Self::NAME_BYTES)]
    }

    pub fn device(self) -> DeviceId {
        DeviceId(std::array::from_fn(|index| self.0[Self::NAME_BYTES + index]))
    }
}

#[derive(Debug, Default)]
pub struct NameMatches {
    pub places: Vec<NameIndexKey>,
    /// The last key that was read, from which the next search continues. `None` at the end.
    pub reached: Option<NameIndexKey>,
    /// How many keys were read, whether or not they matched.
    pub read: usize,
}
