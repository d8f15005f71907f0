//! Tells connected devices that a Web Push broadcast has a new version, a few slots a pass.

use super::Shard;
use super::connection::Phase;
use crate::io::Driver;
use crate::protocols::Service;
use crate::store::Versions;

const SLOTS_PER_PASS: usize = 256;

impl<D: Driver> Shard<D> {
    pub(super) fn on_versions(&mut self, versions: &Versions) {
        for broadcast in self.cx.protocols.services.webpush.broadcasts.update(versions) {
            self.announcing.retain(|(unfinished, _)| *unfinished != broadcast);
            self.announcing.push_back((broadcast, 0));
        }
    }

    pub(super) fn announce(&mut self) {
        let Some((broadcast, from)) = self.announcing.pop_front() else { return };
        let until = self.slots_used.min(from + SLOTS_PER_PASS);
        for slot in from..until {
            self.announce_to(slot, broadcast);
        }
        if until < self.slots_used {
            self.announcing.push_front((broadcast, until));
        }
    }

    /// Does nothing unless the slot has a follower of that broadcast.
    pub(super) fn announce_to(&mut self, slot: usize, broadcast: usize) {
        if let Some(Phase::Device(session)) = self.connections.get(slot).map(|connection| &connection.phase)
            && let dialect = session.dialect
            && dialect.following.includes(broadcast)
        {
            self.with(slot, |connection, cx| {
                let mut out = Service::WebPush.frames(dialect, &mut connection.work().output);
                cx.protocols.services.webpush.broadcasts.announce(broadcast, &mut out);
            });
        }
    }
}
