//! How much more the store takes, and from whom.
//!
//! Its last tenth is kept for mailboxes that are nearly empty, so that whoever fills the rest cannot stop the mail of
//! devices that keep up. What broadcasts have been promised counts only against further broadcasts.

use super::records::Mailbox;
use super::request::Refusal;

const KEPT_PARTS: u64 = 10;

/// A mailbox with fewer messages than this is nearly empty, and so is a sender's stream with fewer items.
const FEW_MESSAGES: u32 = 16;
const FEW_ITEMS: u64 = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// Why it takes no new mail, subscriptions or devices.
    pub refusal: Option<Refusal>,
    /// Whether it is in its last tenth.
    pub is_nearly_full: bool,
    /// What is left before the last tenth.
    pub spare_bytes: u64,
    /// The size of the last tenth.
    pub kept_bytes: u64,
    /// What accepted broadcasts will take once they have reached everyone.
    pub promised_bytes: u64,
}

impl Room {
    pub const UNLIMITED: Self = Self::new(u64::MAX, u64::MAX);

    /// It refuses nothing outright, and has promised nothing.
    pub const fn new(capacity_bytes: u64, left_bytes: u64) -> Self {
        let kept_bytes = capacity_bytes / KEPT_PARTS;
        let spare_bytes = left_bytes.saturating_sub(kept_bytes);
        Self { refusal: None, is_nearly_full: spare_bytes == 0, spare_bytes, kept_bytes, promised_bytes: 0 }
    }

    /// For what may use the last tenth.
    pub fn check(self) -> Result<(), Refusal> {
        self.refusal.map_or(Ok(()), Err)
    }

    /// For what may not. That includes new devices and subscriptions, which would be more empty mailboxes to fill.
    pub fn check_spare(self) -> Result<(), Refusal> {
        self.check()?;
        if self.is_nearly_full { Err(Refusal::NearlyFull) } else { Ok(()) }
    }

    pub fn check_mailbox(self, mailbox: &Mailbox) -> Result<(), Refusal> {
        if mailbox.stored() < FEW_MESSAGES { self.check() } else { self.check_spare() }
    }

    /// For a sender's stream that holds so many items.
    pub fn check_stream(self, items: u64) -> Result<(), Refusal> {
        if items < FEW_ITEMS { self.check() } else { self.check_spare() }
    }

    /// For a broadcast that will store so many bytes. It must fit before the last tenth, since once it is accepted no
    /// member may be passed over for the store's sake.
    pub fn check_broadcast(self, bytes: u64) -> Result<(), Refusal> {
        self.check_spare()?;
        if self.promised_bytes.saturating_add(bytes) > self.spare_bytes {
            Err(Refusal::NearlyFull)
        } else {
            Ok(())
        }
    }

    /// For a broadcast that must wait behind so many `unfinished` ones of its address.
    ///
    /// Direct mail may meanwhile take all the spare room, so all that wait share half of the last tenth's size. One
    /// address may have as much of that as is still unpromised, so however many are greedy, some is left for the next.
    pub fn check_backlog(self, bytes: u64, unfinished: u64) -> Result<(), Refusal> {
        let unpromised = (self.spare_bytes.min(self.kept_bytes) / 2).saturating_sub(self.promised_bytes);
        if bytes.saturating_mul(unfinished + 1) > unpromised { Err(Refusal::FanOutBehind) } else { Ok(()) }
    }
}
