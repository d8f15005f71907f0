//! Decides what a store accepts as it fills up.
//!
//! The last tenth of the store is reserved for nearly empty mailboxes, so that whoever fills the rest cannot block
//! the mail of devices that keep up. Space that is promised to broadcasts counts only against further broadcasts.

use super::records::Mailbox;
use super::request::Refusal;

/// The reserve is the capacity divided by this.
const RESERVE_DIVISOR: u64 = 10;

/// A mailbox with fewer messages than this is nearly empty, and so is a sender's stream with fewer items.
const FEW_MESSAGES: u32 = 16;
const FEW_ITEMS: u64 = 1024;

/// How much more a store can take.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// Set if the store takes no new mail, subscriptions or devices.
    pub refusal: Option<Refusal>,
    /// Whether only the reserve is left.
    pub is_nearly_full: bool,
    /// The free space outside the reserve.
    pub spare_bytes: u64,
    /// The size of the reserve.
    pub reserve_bytes: u64,
    /// What accepted broadcasts will take once they have reached everyone.
    pub promised_bytes: u64,
}

impl Capacity {
    pub const UNLIMITED: Self = Self::new(u64::MAX, u64::MAX);

    /// A capacity with no refusal, and no space promised.
    pub const fn new(capacity_bytes: u64, left_bytes: u64) -> Self {
        let reserve_bytes = capacity_bytes / RESERVE_DIVISOR;
        let spare_bytes = left_bytes.saturating_sub(reserve_bytes);
        Self {
            refusal: None,
            is_nearly_full: spare_bytes == 0,
            spare_bytes,
            reserve_bytes,
            promised_bytes: 0,
        }
    }

    /// Checks a write that may use the reserve.
    pub fn check(self) -> Result<(), Refusal> {
        self.refusal.map_or(Ok(()), Err)
    }

    /// Checks a write that may not use the reserve. New devices and subscriptions may not, since each would be
    /// another empty mailbox to fill.
    pub fn check_outside_reserve(self) -> Result<(), Refusal> {
        self.check()?;
        if self.is_nearly_full { Err(Refusal::NearlyFull) } else { Ok(()) }
    }

    pub fn check_mailbox(self, mailbox: &Mailbox) -> Result<(), Refusal> {
        if mailbox.stored() < FEW_MESSAGES { self.check() } else { self.check_outside_reserve() }
    }

    /// Checks an append to a sender's stream that holds `items` items.
    pub fn check_stream(self, items: u64) -> Result<(), Refusal> {
        if items < FEW_ITEMS { self.check() } else { self.check_outside_reserve() }
    }

    /// Checks a broadcast that will store `bytes`. It must fit outside the reserve, because once it is accepted no
    /// member may be skipped for lack of space.
    pub fn check_broadcast(self, bytes: u64) -> Result<(), Refusal> {
        self.check_outside_reserve()?;
        if self.promised_bytes.saturating_add(bytes) > self.spare_bytes {
            Err(Refusal::NearlyFull)
        } else {
            Ok(())
        }
    }

    /// Checks a broadcast that must queue behind `unfinished` others to its address.
    ///
    /// Direct mail may take all the spare space meanwhile, so all queued broadcasts together get half the size of
    /// the reserve. One address may queue only as much as is still unpromised, which always leaves some for other
    /// addresses.
    pub fn check_backlog(self, bytes: u64, unfinished: u64) -> Result<(), Refusal> {
        let unpromised = (self.spare_bytes.min(self.reserve_bytes) / 2).saturating_sub(self.promised_bytes);
        if bytes.saturating_mul(unfinished + 1) > unpromised { Err(Refusal::FanOutBehind) } else { Ok(()) }
    }
}
