//! Pages of a mailbox's mail, and how they are selected.

use crate::model::{Mail, MessageId, Services, Urgency, WakeAddress};

/// Which of a mailbox's mail a page is to hold.
#[derive(Clone, Copy, Debug)]
pub struct Selection {
    pub services: Services,
    pub after: MessageId,
    pub through: MessageId,
    /// If set, selects only mail that is less urgent than this.
    pub below: Option<Urgency>,
    pub page_bytes: usize,
}

impl Selection {
    /// All the mail of these services.
    pub fn of(services: impl Into<Services>, page_bytes: usize) -> Self {
        let after = MessageId(0);
        let through = MessageId(u64::MAX);
        Self { services: services.into(), after, through, below: None, page_bytes }
    }

    pub fn only(id: MessageId) -> Self {
        Self { after: MessageId(id.0.saturating_sub(1)), through: id, ..Self::of(Services(u8::MAX), 0) }
    }
}

/// The mail that was held back until a device lowered its minimum urgency: ids up to `through`, urgencies under
/// `below`.
#[derive(Clone, Copy, Debug)]
pub struct HeldBack {
    pub through: MessageId,
    pub below: Urgency,
}

impl HeldBack {
    /// Covers all mail that can have been held back.
    pub const ANY: Self = Self { through: MessageId(u64::MAX), below: Urgency::High };
}

/// Consecutive unexpired mail of one mailbox, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Page {
    pub mail: Vec<Mail>,
    /// Where the next page starts. The last page also covers mail that has been removed, so a late hint of it is
    /// ignored.
    pub through: MessageId,
    pub more: bool,
    /// The device's wake-up address, in the answer to a sign-in.
    pub wake: Option<Box<WakeAddress>>,
}
