//! What a WebSocket or a long poll needs beyond its slot: a partial message, a sign-in, and its wait for the store.

use crate::delivery::Backfills;
use crate::model::Tick;
use crate::protocols::access::{Admission, Credentials};
use crate::protocols::{Awaiting, SignIn};
use crate::wire::websocket;

#[derive(Default)]
pub struct DeviceWork {
    pub decoder: websocket::Decoder,
    /// The credentials that came with the HTTP request, kept until the device signs in.
    pub credentials: Option<Box<Credentials>>,
    /// Kept while the device is admitted and its socket migrates.
    pub sign_in: Option<Box<SignIn>>,
    /// The serial of the store request that input waits for. There is one at a time.
    wait: Option<(u32, WaitReason)>,
    /// The serial of a sign-in that opens no service, such as a channel's. Input does not wait for its reply.
    background_sign_in: Option<u32>,
    /// When the later of those two requests was made.
    requested_at: Tick,
    pub backfills: Backfills,
    /// When to try again to fetch a page that the store could not give.
    pub refetch_at: Option<Tick>,
    /// Input waits until there is room in the store's queue.
    pub is_parked: bool,
}

/// What a device waits for the store to do.
pub enum WaitReason {
    /// A step in deciding whether the device may sign in.
    Admission(Box<Admission>),
    /// A request that a frame caused, whose reply goes back to the protocol.
    Protocol(Awaiting),
    /// A frame's request that changes which mail is held back for its urgency.
    Urgency(Awaiting),
    /// A service's first page of mail.
    Opening {
        then: Awaiting,
        /// Whether the reply decides if the device may sleep, as it does when the opening has a `wake`.
        decides_sleep: bool,
        /// Whether this is the connection's first request to the store.
        is_new: bool,
    },
    /// A later page of mail.
    Page,
    /// Recording that the device is asleep.
    Sleep,
    /// Looking up the device's wake-up address, after a reload or a handover.
    WakeAddress,
}

impl WaitReason {
    /// Whether the request starts something, and is not the next step of something that the store has let in.
    pub fn is_new(&self) -> bool {
        match self {
            Self::Admission(admission) => admission.is_beginning(),
            Self::Opening { is_new, .. } => *is_new,
            Self::Page | Self::WakeAddress => false,
            Self::Protocol(_) | Self::Urgency(_) | Self::Sleep => true,
        }
    }
}

impl DeviceWork {
    pub fn is_empty(&self) -> bool {
        self.decoder.is_idle()
            && self.credentials.is_none()
            && self.sign_in.is_none()
            && self.background_sign_in.is_none()
            && self.backfills.is_empty()
            && self.refetch_at.is_none()
            && !self.is_blocked()
    }

    pub fn held_bytes(&self) -> usize {
        self.decoder.held_bytes() + self.sign_in.as_ref().map_or(0, |sign_in| sign_in.held_bytes())
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }

    /// Whether input must wait for the store.
    pub fn is_blocked(&self) -> bool {
        self.is_waiting() || self.is_parked
    }

    pub fn is_waiting(&self) -> bool {
        self.wait.is_some()
    }

    pub fn wait_reason(&self) -> Option<&WaitReason> {
        self.wait.as_ref().map(|(_, reason)| reason)
    }

    pub fn start_wait(&mut self, serial: u32, reason: WaitReason, now: Tick) {
        self.wait = Some((serial, reason));
        self.requested_at = now;
    }

    /// Ends the wait if it is for this reply.
    pub fn end_wait(&mut self, serial: u32) -> Option<WaitReason> {
        self.wait.take_if(|(awaited, _)| *awaited == serial).map(|(_, reason)| reason)
    }

    /// Ends the wait if it is for a request to sleep, and returns whether it was.
    pub fn cancel_sleep(&mut self) -> bool {
        self.wait.take_if(|(_, reason)| matches!(reason, WaitReason::Sleep)).is_some()
    }

    pub fn has_background_sign_in(&self) -> bool {
        self.background_sign_in.is_some()
    }

    pub fn start_background_sign_in(&mut self, serial: u32, now: Tick) {
        self.background_sign_in = Some(serial);
        self.requested_at = now;
    }

    /// Returns whether this reply is the one to the background sign-in.
    pub fn end_background_sign_in(&mut self, serial: u32) -> bool {
        self.background_sign_in.take_if(|awaited| *awaited == serial).is_some()
    }

    /// The serial of the oldest store request that the device waits for, and when the wait began. A long poll cannot
    /// be answered before its background sign-in, so it waits for that too.
    pub fn oldest_store_request(&self, is_long_poll: bool) -> Option<(u32, Tick)> {
        let serial = match self.background_sign_in {
            Some(serial) if is_long_poll => serial,
            _ => self.wait.as_ref()?.0,
        };
        Some((serial, self.requested_at))
    }
}
