//! One outside service's lines on a node: those that no relay has acknowledged, and those waiting to go
//! to devices.

use std::collections::VecDeque;

use crate::protocols::channel::line::{News, Order};
use crate::protocols::channel::{ChannelId, LinkId, WRITE_BYTES};

pub struct Spooled {
    pub news: News,
    /// The connection that waits to hear of the relay's ack.
    pub connection: Option<u64>,
}

/// Lines go to one relay at a time, which keeps them in order and lets one ack stand for all before it.
#[derive(Default)]
pub struct Spool {
    lines: VecDeque<Spooled>,
    /// The `seq` just before the first line's.
    acknowledged: u64,
    /// The highest `seq` that any relay has been sent.
    highest_sent: u64,
    /// The relay in use, and the highest `seq` that it has been sent or has no need of.
    relay: Option<(LinkId, u64)>,
}

impl Spool {
    pub fn push(&mut self, line: Spooled) {
        self.lines.push_back(line);
    }

    pub fn relay(&self) -> Option<LinkId> {
        self.relay.map(|(link, _)| link)
    }

    /// Starts again from the first unacknowledged line.
    pub fn switch_to(&mut self, relay: Option<LinkId>) {
        self.relay = relay.map(|link| (link, self.acknowledged));
    }

    /// Appends lines that `link` has yet to be sent, if it is the relay in use.
    pub fn write(&mut self, service: &str, link: LinkId, out: &mut Vec<u8>) {
        let Some((_, sent)) = self.relay.as_mut().filter(|(relay, _)| *relay == link) else { return };
        *sent = self.acknowledged.max(*sent);
        let until = out.len() + WRITE_BYTES;
        while out.len() < until
            && let Some(line) = self.lines.get((*sent - self.acknowledged) as usize)
        {
            *sent += 1;
            line.news.write(service, *sent, out);
        }
        self.highest_sent = self.highest_sent.max(*sent);
    }

    /// Takes out every line, as if it had been acknowledged.
    pub fn take_all(&mut self) -> VecDeque<Spooled> {
        self.acknowledged += self.lines.len() as u64;
        std::mem::take(&mut self.lines)
    }

    /// Takes out the lines up to `seq`, or gives `None` if that has not been sent. A relay that is no longer
    /// in use may still acknowledge: it too was sent every line since an earlier ack.
    pub fn acknowledge(&mut self, seq: u64) -> Option<Vec<Spooled>> {
        (seq <= self.highest_sent).then(|| {
            let count = seq.saturating_sub(self.acknowledged);
            self.acknowledged += count;
            let lines = self.lines.drain(..count as usize).collect();
            if self.lines.is_empty() {
                self.lines.shrink_to(SPARE_LINES);
            }
            lines
        })
    }
}

/// The room that an empty queue keeps.
const SPARE_LINES: usize = 256;

/// Routers' orders that wait for a relay, for room for their reports, or for room in a shard's inbox.
#[derive(Default)]
pub struct Orders {
    /// From the process that has handed over. They are older than any other.
    inherited: VecDeque<(ChannelId, Order)>,
    waiting: VecDeque<(ChannelId, Order)>,
    pub bytes: usize,
    /// It has been full for a while, so until half have gone further orders are dropped, rather than hold up
    /// other services'.
    pub is_shedding: bool,
}

impl Orders {
    pub fn push(&mut self, device: ChannelId, order: Order) {
        self.bytes += order.cost();
        self.waiting.push_back((device, order));
    }

    pub fn inherit(&mut self, device: ChannelId, order: Order) {
        self.bytes += order.cost();
        self.inherited.push_back((device, order));
    }

    pub fn has_inherited(&self) -> bool {
        !self.inherited.is_empty()
    }

    pub fn pop(&mut self, limit: usize) -> Option<(ChannelId, Order)> {
        let next = self.inherited.pop_front().or_else(|| self.waiting.pop_front())?;
        self.bytes -= next.1.cost();
        self.is_shedding &= self.bytes > limit / 2;
        if self.waiting.is_empty() {
            self.waiting.shrink_to(SPARE_LINES);
        }
        Some(next)
    }
}
