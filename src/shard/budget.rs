//! Keeps all sockets' partial input and unsent output within `limits.buffer_memory`.
//!
//! Shards add their part to one shared total, once a pass. While the total is over the limit, each shard
//! that holds more than an even part of the limit closes the connections that have held memory longest.

use std::cmp::Reverse;
use std::sync::atomic::Ordering;

use super::context::Context;
use super::http::responses;
use super::state::{Connection, Phase, Work};
use super::table::Table;
use crate::model::{CloseReason, Tick};

/// One shard's part of the total.
#[derive(Default)]
pub struct BufferBudget {
    held_bytes: usize,
    /// How much of `held_bytes` has been added to the shared total.
    published_bytes: usize,
    /// Counts the loop's passes, as the clock for how long memory has been held. A tick is too coarse: a crowd can
    /// fill the budget within one, and the send that was begun last would look as old as any.
    pass: u64,
    check_at: Option<Tick>,
}

impl BufferBudget {
    /// When the shard must next read the total. Over its even part it does so every tick, since other shards may push
    /// the total past the limit.
    pub fn check_at(&self) -> Option<Tick> {
        self.check_at
    }

    /// Sets how many bytes a connection is charged for.
    pub fn charge(&mut self, work: &mut Work, bytes: usize) {
        if work.charge.bytes == 0 {
            work.charge.since_pass = self.pass;
        }
        self.held_bytes = self.held_bytes + bytes - std::mem::replace(&mut work.charge.bytes, bytes);
    }

    /// A finished send is progress, which makes a connection the last to be shed. Pongs between the fragments of a
    /// message do not count.
    pub fn on_sent(&self, work: &mut Work) {
        if work.device.decoder.is_idle() {
            work.charge.since_pass = self.pass;
        }
    }

    /// Ends a pass: brings the shared total up to date, and sheds connections if that is over the limit.
    pub fn enforce(&mut self, table: &mut Table, cx: &mut Context) {
        let (held, now, total) = (self.held_bytes, cx.now.tick, &cx.node.buffered_bytes);
        let should_check = held > self.published_bytes || self.check_at.is_some_and(|at| at <= now);
        if held != self.published_bytes {
            total.fetch_add(held.wrapping_sub(self.published_bytes), Ordering::Relaxed);
            cx.counters.buffered_bytes.set(held);
            self.published_bytes = held;
        }
        let limit = cx.settings.limits.buffer_memory.bytes();
        let even_part = limit / cx.node.inboxes.len();
        self.pass += 1;
        self.check_at = (held > even_part).then_some(now.next());
        if held > even_part && should_check {
            let excess = total.load(Ordering::Relaxed).saturating_sub(limit);
            if excess > 0 {
                // An eighth more than it must, since finding the holders is a scan of the whole table.
                shed(table, cx, excess.min(held - even_part) + even_part / 8);
            }
        }
    }
}

/// Closes connections until `bytes` are on their way to being freed: the oldest holders first, and of those the
/// largest.
fn shed(table: &mut Table, cx: &mut Context, mut bytes: usize) {
    let mut holders = Vec::new();
    for (slot, connection) in table.iter() {
        let Some(work) = &connection.work else { continue };
        if connection.phase.is_aborted() {
            bytes = bytes.saturating_sub(work.charge.bytes);
        } else if work.charge.bytes > 0 {
            holders.push((work.charge.since_pass, Reverse(work.charge.bytes), slot));
        }
    }
    holders.sort_unstable();
    for (_, Reverse(charged), slot) in holders {
        if bytes == 0 {
            break;
        }
        bytes = bytes.saturating_sub(charged);
        table.update(cx, slot, close_over_budget);
    }
}

/// The peer is told why, unless the explanation would have to wait behind something else.
fn close_over_budget(connection: &mut Connection, cx: &mut Context) {
    let Work { transport, http, .. } = connection.work();
    let is_stuck = transport.is_sending() || !http.is_idle() || !transport.records.incoming.is_empty();
    if matches!(connection.phase, Phase::Http(_)) && !is_stuck {
        let problem = responses::unavailable("the server is at limits.buffer_memory");
        responses::refuse_partial_request(connection, cx, &problem);
    } else {
        connection.close(cx, CloseReason::OverBudget);
    }
    if is_stuck {
        connection.abort(cx);
    }
}
