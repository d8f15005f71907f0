//! One outside service's queues on a node: events that no relay has acknowledged, and commands that wait to go to
//! devices.

use std::collections::VecDeque;

use crate::protocols::channel::line::{Command, ServiceEvent};
use crate::protocols::channel::{ChannelId, LinkId, WRITE_BYTES};

pub struct Spooled {
    pub event: ServiceEvent,
    /// The device's connection, if it waits for the relay's ack.
    pub connection: Option<u64>,
}

/// A service's unacknowledged events. They go to one relay at a time, which keeps them in order and makes acks
/// cumulative.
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

    /// Changes the relay, which is sent everything from the first unacknowledged line.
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
            line.event.write(service, *sent, out);
        }
        self.highest_sent = self.highest_sent.max(*sent);
    }

    /// Takes out every line, as if it had been acknowledged.
    pub fn take_all(&mut self) -> VecDeque<Spooled> {
        self.acknowledged += self.lines.len() as u64;
        std::mem::take(&mut self.lines)
    }

    /// Removes and returns the lines up to `seq`, or returns `None` if that has not been sent. A former relay may
    /// still acknowledge, since it too was sent every line after an earlier ack.
    pub fn acknowledge(&mut self, seq: u64) -> Option<Vec<Spooled>> {
        if seq > self.highest_sent {
            return None;
        }
        let count = seq.saturating_sub(self.acknowledged);
        self.acknowledged += count;
        let lines = self.lines.drain(..count as usize).collect();
        if self.lines.is_empty() {
            self.lines.shrink_to(SPARE_LINES);
        }
        Some(lines)
    }
}

/// The capacity that an empty queue keeps.
const SPARE_LINES: usize = 256;

/// Routers' commands that wait for a relay, for room for their reports, or for room in a shard's inbox.
#[derive(Default)]
pub struct CommandQueue {
    /// Commands from the previous process, which are older than all of `waiting`.
    inherited: VecDeque<(ChannelId, Command)>,
    waiting: VecDeque<(ChannelId, Command)>,
    pub bytes: usize,
    /// Set when the queue has been full for a while. New commands are then dropped until it is half empty, so that
    /// they do not block other services' commands on the same link.
    pub is_shedding: bool,
}

impl CommandQueue {
    pub fn push(&mut self, device: ChannelId, command: Command) {
        self.bytes += command.cost();
        self.waiting.push_back((device, command));
    }

    pub fn inherit(&mut self, device: ChannelId, command: Command) {
        self.bytes += command.cost();
        self.inherited.push_back((device, command));
    }

    pub fn has_inherited(&self) -> bool {
        !self.inherited.is_empty()
    }

    pub fn pop(&mut self, limit: usize) -> Option<(ChannelId, Command)> {
        let next = self.inherited.pop_front().or_else(|| self.waiting.pop_front())?;
        self.bytes -= next.1.cost();
        self.is_shedding &= self.bytes > limit / 2;
        if self.waiting.is_empty() {
            self.waiting.shrink_to(SPARE_LINES);
        }
        Some(next)
    }
}
