//! The parts of requests and notices that concern sleep and wake-ups.

use serde::{Deserialize, Serialize};

use crate::model::{Timestamp, WakeAddress};

/// What a sign-in does to the device's wake-up address.
#[derive(Debug)]
pub enum WakeChange {
    Keep,
    Set(Option<Box<WakeAddress>>),
}

/// What the store tells the wake-up scheduler about a device.
#[derive(Debug)]
pub enum Wake {
    /// The device is asleep and needs a wake-up.
    Owed(Box<WakeAddress>, Attempts),
    /// The claim succeeded, so send a datagram now. The attempts include this one.
    Claimed(Box<WakeAddress>, Attempts),
    /// The claim came too late: the device has reconnected, or its mail is gone.
    Settled,
}

/// The datagrams that have been sent in the current round of wake-ups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Attempts {
    pub count: u8,
    pub last_at: Timestamp,
}

/// Whether a device is asleep, and whether it is being woken.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub enum SleepState {
    /// Not asleep: the device is connected, or simply offline.
    #[default]
    Awake,
    Asleep,
    /// Asleep, with a round of wake-ups under way.
    Waking(Attempts),
}
