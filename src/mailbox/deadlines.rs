//! When a device's record needs a review, in a form that a store can index.
//!
//! A deadline is a time taken from the record, not the time at which the review falls due. The due time also
//! depends on `limits.absence` and on outages, which can change while the record does not.

use std::time::Duration;

use super::absence::Absence;
use super::records::Device;
use super::request::SleepState;
use crate::model::Timestamp;

/// A search for expired mail reads the whole mailbox, so the next one waits this long for each message that is left.
const PAUSE_PER_MESSAGE: Duration = Duration::from_millis(1);

/// The next step of an unfinished search is due almost at once, so the store's sweep sets its pace.
const PAUSE_PER_STEP: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deadline {
    /// Some mail may have expired, or has been dropped and is yet to be removed.
    Expiry = 0,
    /// A device that is awake may have been away for too long.
    Absence = 1,
    /// A sleeping device may be due for its first check-in.
    FirstCheckIn = 2,
    /// A sleeping device may be due for another check-in.
    LaterCheckIn = 3,
    /// A wake-up is owed. This matters only to a store that has just opened.
    Waking = 4,
}

impl Deadline {
    pub const ALL: [Self; 5] =
        [Self::Expiry, Self::Absence, Self::FirstCheckIn, Self::LaterCheckIn, Self::Waking];

    /// The record's time for this deadline, if it has one.
    pub fn of(self, record: &Device) -> Option<Timestamp> {
        let mailbox = &record.mailbox;
        let is_sleeper = record.sleep_state != SleepState::Awake;
        let has_checked_in = record.check_ins.has_begun();
        match self {
            Self::Expiry if record.needs_emptying() => Some(record.seen_at),
            Self::Expiry if mailbox.cleanup.is_some() => Some(mailbox.searched_at + PAUSE_PER_STEP),
            Self::Expiry if !mailbox.is_empty() => {
                let pause_ends = mailbox.searched_at + PAUSE_PER_MESSAGE * mailbox.stored();
                Some(mailbox.earliest_expiry.max(pause_ends))
            }
            Self::Absence if !is_sleeper && !record.is_exempt_from_absence() => Some(record.seen_at),
            Self::FirstCheckIn if is_sleeper && !has_checked_in => Some(record.seen_at),
            Self::LaterCheckIn if is_sleeper && has_checked_in => Some(record.check_ins.last_at),
            Self::Waking if matches!(record.sleep_state, SleepState::Waking(_)) => Some(Timestamp(0)),
            _ => None,
        }
    }

    /// Records whose time for this deadline is no later than the result are due for a review.
    pub fn due_through(self, absence: &Absence, now: Timestamp) -> Option<Timestamp> {
        let ago = |span: Duration| now.0.checked_sub((Timestamp(0) + span).0).map(Timestamp);
        match self {
            Self::Expiry | Self::Waking => Some(now),
            Self::Absence => (now >= absence.grace_ends).then_some(absence.cutoff),
            Self::FirstCheckIn => ago(absence.first_check_in),
            Self::LaterCheckIn => ago(absence.between_check_ins),
        }
    }
}

/// About when the record next needs a review.
pub fn next_review(record: &Device, absence: &Absence, now: Timestamp) -> Timestamp {
    let presence = match record.sleep_state {
        // It must still have a time, because a cluster lists its devices from the index of these times.
        SleepState::Awake if record.is_exempt_from_absence() => now + absence.limit,
        SleepState::Awake => absence.next_test_at(record.seen_at, now),
        _ => absence.check_in_at(record.seen_at, record.check_ins),
    };
    presence.min(Deadline::Expiry.of(record).unwrap_or(Timestamp::NEVER))
}
