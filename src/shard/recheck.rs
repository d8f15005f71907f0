//! Has devices read their mailboxes again, after a shared store may have failed to tell of their mail. After it
//! has lost its data, they are closed instead.

use super::Shard;
use super::connection::Connection;
use super::context::Context;
use crate::io::Driver;
use crate::model::CloseReason;
use crate::store::BucketSet;

const SLOTS_PER_PASS: usize = 256;

#[derive(Default)]
pub struct Rechecks {
    /// The walk under way, and its next slot.
    walk: Option<(BucketSet, usize)>,
    /// Whether that walk closes devices.
    is_closing: bool,
    /// What has been asked for since it began.
    wanted: BucketSet,
}

impl Rechecks {
    pub fn add(&mut self, buckets: BucketSet) {
        self.wanted.add(buckets);
    }

    pub fn close_all(&mut self) {
        (self.walk, self.is_closing) = (Some((BucketSet::ALL, 0)), true);
    }
}

impl<D: Driver> Shard<D> {
    /// Goes no faster than the store takes requests. Says whether there may be more to do.
    pub(super) fn recheck(&mut self) -> bool {
        let Rechecks { walk, is_closing, wanted } = &mut self.rechecks;
        if walk.is_none() && *wanted == BucketSet::default() {
            return false;
        } else if self.cx.has_unsent() && !self.cx.is_paused {
            return true;
        }
        let (buckets, from) = walk.take().unwrap_or_else(|| (std::mem::take(wanted), 0));
        let until = self.slots_used.min(from + SLOTS_PER_PASS);
        *walk = (until < self.slots_used).then_some((buckets, until));
        let closes = *is_closing;
        *is_closing &= walk.is_some();
        for slot in from..until {
            if self
                .connections
                .get(slot)
                .and_then(Connection::device)
                .is_some_and(|device| buckets.includes(device))
            {
                if closes {
                    self.with(slot, |connection, cx| connection.close(cx, CloseReason::StoreReset));
                } else {
                    self.with(slot, Connection::recheck);
                }
            }
        }
        true
    }
}

impl Connection {
    /// The store's answer also says if the device has signed in on another node.
    pub(super) fn recheck(&mut self, _: &mut Context) {
        self.phase.session().into_iter().for_each(|session| session.feed.doubt());
    }
}
