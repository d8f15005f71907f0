//! Has devices read their mailboxes again, after a shared store may have failed to tell of their mail.

use super::Shard;
use super::connection::Connection;
use super::context::Context;
use crate::io::Driver;
use crate::store::Portions;

const SLOTS_PER_PASS: usize = 256;

#[derive(Default)]
pub struct Rechecks {
    /// The walk under way, and its next slot.
    walk: Option<(Portions, usize)>,
    /// What has been asked for since that began.
    pub wanted: Portions,
}

impl<D: Driver> Shard<D> {
    /// Goes no faster than the store takes requests. Says whether there may be more to do.
    pub(super) fn recheck(&mut self) -> bool {
        let Rechecks { walk, wanted } = &mut self.rechecks;
        if walk.is_none() && *wanted == Portions::default() {
            return false;
        } else if self.cx.has_unsent() {
            return true;
        }
        let (portions, from) = walk.take().unwrap_or_else(|| (std::mem::take(wanted), 0));
        let until = self.slots_used.min(from + SLOTS_PER_PASS);
        *walk = (until < self.slots_used).then_some((portions, until));
        for slot in from..until {
            if self
                .connections
                .get(slot)
                .and_then(Connection::device)
                .is_some_and(|device| portions.includes(device))
            {
                self.with(slot, Connection::recheck);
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
