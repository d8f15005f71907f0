//! Sends a Web Push broadcast's new version to the connected devices that follow it.

use std::collections::VecDeque;

use crate::protocols::Service;
use crate::shard::context::Context;
use crate::shard::table::Table;
use crate::store::Versions;

const SLOTS_PER_PASS: usize = 256;

/// The broadcasts that have changed, each with the next slot of its scan for followers.
#[derive(Default)]
pub struct BroadcastUpdates(VecDeque<(usize, usize)>);

impl BroadcastUpdates {
    pub fn is_active(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn on_versions(&mut self, cx: &mut Context, versions: &Versions) {
        for broadcast in cx.protocols.services.webpush.broadcasts.update(versions) {
            self.0.retain(|(unfinished, _)| *unfinished != broadcast);
            self.0.push_back((broadcast, 0));
        }
    }

    /// Scans a few more slots.
    pub fn advance(&mut self, table: &mut Table, cx: &mut Context) {
        let Some((broadcast, from)) = self.0.pop_front() else { return };
        let (slots, next) = table.scan(from, SLOTS_PER_PASS);
        for slot in slots {
            send_version(table, cx, slot, broadcast);
        }
        if let Some(next) = next {
            self.0.push_front((broadcast, next));
        }
    }
}

/// Does nothing unless the slot has a follower of the broadcast.
pub fn send_version(table: &mut Table, cx: &mut Context, slot: usize, broadcast: usize) {
    let Some(session) = table.get(slot).and_then(|connection| connection.phase.session()) else { return };
    let dialect = session.dialect;
    if dialect.following.includes(broadcast) {
        table.update(cx, slot, |connection, cx| {
            let mut out = Service::WebPush.frames(dialect, &mut connection.work().transport.output);
            cx.protocols.services.webpush.broadcasts.write_version(broadcast, &mut out);
        });
    }
}
