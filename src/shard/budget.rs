//! Keeps all sockets' partial input and unsent output within `limits.buffer_memory`.
//!
//! Shards add their part to one shared total, once a pass. While the total is over the limit, each shard
//! that holds more than an even share closes the connections that have held memory longest.

use std::cmp::Reverse;
use std::sync::atomic::Ordering;

use super::Shard;
use super::connection::{Connection, Ending, Phase, Work};
use super::context::Context;
use super::exchange::full;
use crate::io::Driver;
use crate::model::{CloseReason, Tick};

/// One shard's part of the total.
#[derive(Default)]
pub struct BufferUsage {
    held: usize,
    /// Counts the loop's passes. A tick is too long to tell holders apart: a mob can fill the share within one,
    /// and the send that was begun last would look as old as any.
    pub pass: u64,
    /// What the shared total last heard.
    reported: usize,
    /// Over its even share a shard looks at the total every tick, since others may push that past the limit.
    pub look_at: Option<Tick>,
}

impl BufferUsage {
    pub fn charge(&mut self, work: &mut Work, bytes: usize) {
        if work.charged == 0 {
            work.held_since = self.pass;
        }
        self.held = self.held + bytes - std::mem::replace(&mut work.charged, bytes);
    }
}

impl<D: Driver> Shard<D> {
    pub(super) fn keep_to_budget(&mut self) {
        let BufferUsage { held, pass, reported, look_at } = self.budget;
        let (now, total) = (self.cx.now.tick, &self.cx.node.buffered_bytes);
        if held != reported {
            total.fetch_add(held.wrapping_sub(reported), Ordering::Relaxed);
            self.cx.counters.buffered_bytes.set(held);
        }
        let limit = self.cx.settings.limits.buffer_memory.bytes();
        let even_share = limit / self.cx.node.inboxes.len();
        self.budget = BufferUsage {
            held,
            pass: pass + 1,
            reported: held,
            look_at: (held > even_share).then_some(now.next()),
        };
        if held > even_share && (held > reported || look_at.is_some_and(|at| at <= now)) {
            let excess = total.load(Ordering::Relaxed).saturating_sub(limit);
            if excess > 0 {
                // An eighth more than it must, since finding the holders is a scan of the whole table.
                self.shed(excess.min(held - even_share) + even_share / 8);
            }
        }
    }

    fn shed(&mut self, mut bytes: usize) {
        let mut holders = Vec::new();
        for (slot, connection) in &self.connections {
            match (&connection.phase, &connection.work) {
                (Phase::Closing(Ending::Aborting | Ending::Aborted), Some(work)) => {
                    bytes = bytes.saturating_sub(work.charged)
                }
                (_, Some(work)) if work.charged > 0 => {
                    holders.push((work.held_since, Reverse(work.charged), slot))
                }
                _ => {}
            }
        }
        holders.sort_unstable();
        for (_, Reverse(charged), slot) in holders {
            if bytes == 0 {
                break;
            }
            bytes = bytes.saturating_sub(charged);
            self.with(slot, Connection::evict);
        }
    }
}

impl Connection {
    /// A peer is told why, unless its own unread output stands in the way.
    fn evict(&mut self, cx: &mut Context) {
        let work = self.work();
        let is_stuck = work.sending > 0 || !work.exchange.is_idle() || !work.records.incoming.is_empty();
        match self.phase {
            Phase::Http(_) if !is_stuck => self.cut_short(cx, &full("the server is at limits.buffer_memory")),
            _ => self.close(cx, CloseReason::OverBudget),
        }
        if is_stuck {
            self.end(cx, Ending::Aborting);
        }
    }
}
