//! How much more the store takes.

use super::request::Refusal;

#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// Why it takes no new mail, subscriptions or devices.
    pub refusal: Option<Refusal>,
    /// Whether it is in its last tenth.
    pub is_nearly_full: bool,
}

impl Room {
    pub const UNLIMITED: Self = Self { refusal: None, is_nearly_full: false };

    pub fn check(self) -> Result<(), Refusal> {
        self.refusal.map_or(Ok(()), Err)
    }
}
