//! What can be asked of a store about fleets, names and bans, and what it answers.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::trace_request::TraceName;
use super::usage::Measure;
use crate::model::{
    Address, CodeId, DeviceId, Enrolment, FleetId, Message, NameDigest, Naming, Receipt, ServiceId, Stripe,
    Timestamp,
};

#[derive(Debug)]
pub enum FleetRequest {
    /// The device has shown its own credential, which spends the code that it enrolled with. Answered with
    /// `Answer::Enrolled`, unless it is banned or superseded.
    Present { device: DeviceId },
    /// Synced. Gives a name to a device, and supersedes the one that had it. Answered with a [`Claim`].
    ///
    /// The name and the device have different owners, so the asker must go on to `Enrol`. If it never does, the same
    /// code or certificate is answered with the same device.
    ClaimName { fleet: FleetId, by: Claimant, device: DeviceId, is_new: bool, is_member: bool },
    /// Synced. Makes the device a member. Answered with `Answer::Enrolled`.
    Enrol { device: DeviceId, fleet: FleetId, naming: Option<Naming>, is_new: bool, is_replacement: bool },
    /// Synced. Makes this the only code for a name.
    IssueCode { fleet: FleetId, name: String, code: CodeId },
    /// Synced. A ban also closes the device's socket.
    Ban { device: DeviceId, is_banned: bool },
    /// Answered with a [`NameRecord`].
    ReadName { name: NameDigest },
    /// Synced. Sets a record that comes from another store.
    RestoreName { record: NameRecord },
    /// Does something for each app that the device of this name has registered with a sender.
    ForName { name: NameDigest, fleets: Vec<FleetId>, task: Arc<AppTask> },

    /// Answered with `Answer::Census`, for the stripes that have the same owner as this one.
    Census { owner: Stripe },
    /// Answered with a [`Listing`] of the wanted ones among the next few devices, which have one owner.
    List { from: DeviceId, until: Stripe, wanted: Wanted, most: usize },
    /// Answered with a [`Listing`] of the device, or of none.
    Describe { device: DeviceId },
    /// Answered with [`Matches`]: the devices whose names may start so, in the order of those.
    Search { prefix: String, fleet: Option<FleetId>, after: Option<NamePlace>, most: usize },
}

#[derive(Clone, Debug)]
pub enum Claimant {
    Code(NameDigest, CodeId),
    /// With its common name.
    Certificate(String),
}

impl Claimant {
    pub fn name(&self) -> NameDigest {
        match self {
            Self::Code(name, _) => *name,
            Self::Certificate(name) => NameDigest::of(name),
        }
    }
}

#[derive(Debug)]
pub struct Claim {
    /// In place of a new device, it may be one that was made for an earlier attempt.
    pub device: DeviceId,
    pub naming: Naming,
    pub is_replacement: bool,
}

/// A name, in each fleet that has it.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct NameRecord {
    pub name: String,
    pub entries: Vec<NameEntry>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct NameEntry {
    pub fleet: FleetId,
    /// The latest that was issued.
    pub code: Option<CodeId>,
    pub holder: Option<Holder>,
    /// Devices that were banned while they had the name. No certificate can claim it while there is one.
    pub banned: Vec<DeviceId>,
}

impl NameEntry {
    /// The device that has the name, if a certificate gave it that.
    pub fn certificate_holder(&self) -> Option<DeviceId> {
        self.holder.filter(|holder| holder.code.is_none()).map(|holder| holder.device)
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub struct Holder {
    pub device: DeviceId,
    /// What it enrolled with, unless that was a certificate.
    pub code: Option<CodeId>,
    /// Whether its id was made as it enrolled. Only then can its credential be handed out again.
    pub was_new: bool,
}

/// What a device's owner tells its name's.
#[derive(Debug, Deserialize, Serialize)]
pub enum NameChange {
    Released,
    Banned(bool),
    /// The device has come from another store, where the name's own record may have been lost.
    Restored {
        name: String,
        is_banned: bool,
        by_certificate: bool,
    },
}

/// The app that a subscription was made for.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Registered {
    pub sender: String,
    pub name: String,
}

/// Puts a text that only the store knows into a payload, which is opaque to it.
pub type Amend = fn(payload: &[u8], text: &str) -> Bytes;

#[derive(Debug)]
pub struct AppTask {
    pub service: ServiceId,
    pub sender: String,
    pub action: AppAction,
}

#[derive(Debug)]
pub enum AppAction {
    /// Answered with `Answer::Added`, which has the id of the first copy. All the apps get one, or none does.
    Send {
        message: Message,
        /// The name of the only app that is to get it.
        only: Option<String>,
        /// Each app's receipt is amended with the app's name.
        receipt: Option<(Receipt, Amend)>,
        trace: Option<TraceName>,
        is_dry_run: bool,
    },
    Follow(Address),
    Unfollow(Address),
}

#[derive(Clone, Copy, Debug)]
pub struct Tally {
    pub stripe: Stripe,
    pub fleet: FleetId,
    pub measure: Measure,
    pub count: i64,
}

/// Which devices a listing is to have. `None` is any.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wanted {
    pub fleet: Option<FleetId>,
    pub is_asleep: Option<bool>,
    pub only_banned: bool,
}

impl Wanted {
    pub fn includes(self, enrolment: Enrolment, is_asleep: bool) -> bool {
        !enrolment.is_superseded
            && self.fleet.is_none_or(|fleet| fleet == enrolment.fleet)
            && self.is_asleep.is_none_or(|wanted| wanted == is_asleep)
            && (enrolment.is_banned || !self.only_banned)
    }
}

#[derive(Debug, Default)]
pub struct Listing {
    pub devices: Vec<Listed>,
    /// Where to go on, unless no id is left.
    pub next: Option<DeviceId>,
    /// How many devices it has looked at.
    pub read: usize,
}

#[derive(Debug)]
pub struct Listed {
    pub device: DeviceId,
    pub enrolment: Enrolment,
    pub name: Option<String>,
    pub is_asleep: bool,
    /// Whether a living node of a cluster has its socket. An embedded store does not know.
    pub is_connected: bool,
    pub seen_at: Timestamp,
    pub waiting: u32,
}

/// A device's place in the index of names: the start of its name, padded with zeros, and then its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NamePlace(pub [u8; Self::NAME_BYTES + 16]);

impl NamePlace {
    /// Names that start alike for longer than this are in the order of their devices' ids.
    pub const NAME_BYTES: usize = 32;

    pub fn of(name: &str, device: DeviceId) -> Self {
        let (mut bytes, start) = ([0; _], Self::start_of(name));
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
pub struct Matches {
    pub places: Vec<NamePlace>,
    /// The last that was looked at, unless that was the end.
    pub reached: Option<NamePlace>,
    /// How many places it has looked at.
    pub read: usize,
}
