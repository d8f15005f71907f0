//! Has devices read their mailboxes again, after a shared store may have failed to tell of their mail. After the store
//! has lost its data, they are closed instead.

use crate::model::CloseReason;
use crate::shard::context::Context;
use crate::shard::state::Connection;
use crate::shard::table::Table;
use crate::store::BucketSet;

const SLOTS_PER_PASS: usize = 256;

#[derive(Default)]
pub struct Rechecks {
    scan: Option<Scan>,
    /// The buckets for the next scan.
    wanted: BucketSet,
}

struct Scan {
    buckets: BucketSet,
    next_slot: usize,
    closes_devices: bool,
}

impl Rechecks {
    pub fn add(&mut self, buckets: BucketSet) {
        self.wanted.add(buckets);
    }

    pub fn close_all(&mut self) {
        self.scan = Some(Scan { buckets: BucketSet::ALL, next_slot: 0, closes_devices: true });
    }

    pub fn is_active(&self) -> bool {
        self.scan.is_some() || self.wanted != BucketSet::default()
    }

    /// Scans a few more slots, but no faster than the store takes requests.
    pub fn advance(&mut self, table: &mut Table, cx: &mut Context) {
        if !self.is_active() || cx.has_unsent() && !cx.is_paused {
            return;
        }
        let scan = self.scan.take().unwrap_or_else(|| Scan {
            buckets: std::mem::take(&mut self.wanted),
            next_slot: 0,
            closes_devices: false,
        });
        let (slots, next) = table.scan(scan.next_slot, SLOTS_PER_PASS);
        for slot in slots {
            let Some(device) = table.get(slot).and_then(Connection::device) else { continue };
            if !scan.buckets.includes(device) {
                continue;
            }
            if scan.closes_devices {
                table.update(cx, slot, |connection, cx| connection.close(cx, CloseReason::StoreReset));
            } else {
                table.update(cx, slot, |connection, _| recheck(connection));
            }
        }
        self.scan = next.map(|next_slot| Scan { next_slot, ..scan });
    }
}

/// Has a device fetch a page as it is settled. The reply also says if the device has signed in on another node.
pub fn recheck(connection: &mut Connection) {
    if let Some(session) = connection.phase.session_mut() {
        session.feed.mark_stale();
    }
}
