//! The lines that a relay holds for one service, until the service has acknowledged them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::model::Tick;
use crate::protocols::channel::line::ServiceEvent;
use crate::protocols::channel::{LinkError, LinkId, WRITE_BYTES};

/// The node's link that a line came by, and its `seq` there. The relay's own reports have none.
pub type Source = Option<(LinkId, u64)>;

#[derive(Default)]
pub struct Backlog {
    /// The service's connections. The newest gets the lines, and any of them may send.
    links: Vec<LinkId>,
    /// The lines sent to the newest connection, each with the relay's own `seq`.
    sent: VecDeque<(u64, Source, ServiceEvent)>,
    unsent: VecDeque<(Source, ServiceEvent)>,
    last_seq: u64,
    /// The `seq` of the oldest sent line, and when its ack is overdue. The time is cleared once that has been
    /// reported.
    awaited: Option<(u64, Option<Tick>)>,
    bytes: BTreeMap<Option<LinkId>, usize>,
}

impl Backlog {
    pub fn is_reachable(&self) -> bool {
        !self.links.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.values().sum()
    }

    /// Returns the size of the reports that the relay made itself.
    pub fn own_report_bytes(&self) -> usize {
        self.bytes.get(&None).copied().unwrap_or(0)
    }

    pub fn attach(&mut self, link: LinkId) {
        self.links.push(link);
        self.rewind();
    }

    pub fn detach(&mut self, link: LinkId) {
        if self.links.last() == Some(&link) {
            self.rewind();
        }
        self.links.retain(|other| *other != link);
    }

    fn rewind(&mut self) {
        while let Some((_, source, event)) = self.sent.pop_back() {
            self.unsent.push_front((source, event));
        }
    }

    /// Queues an event, and returns the bytes now held from the same link.
    pub fn push(&mut self, source: Source, event: ServiceEvent) -> usize {
        let bytes = self.bytes.entry(source.map(|(link, _)| link)).or_default();
        *bytes += event.cost();
        self.unsent.push_back((source, event));
        *bytes
    }

    /// Drops every line that came by `link`. Its node still has them, and will send them again.
    pub fn withdraw(&mut self, link: LinkId) {
        let stays = |source: &Source| source.is_none_or(|(from, _)| from != link);
        if self.bytes.remove(&Some(link)).is_some() {
            self.sent.retain(|(_, source, _)| stays(source));
            self.unsent.retain(|(source, _)| stays(source));
            self.shrink();
        }
    }

    pub fn write(&mut self, service: &str, link: LinkId, out: &mut Vec<u8>) {
        while self.links.last() == Some(&link)
            && out.len() < WRITE_BYTES
            && let Some((source, event)) = self.unsent.pop_front()
        {
            self.last_seq += 1;
            event.write(service, self.last_seq, out);
            self.sent.push_back((self.last_seq, source, event));
        }
    }

    /// Removes the lines up to `seq`, and returns the `seq` to acknowledge to each node that sent any.
    pub fn acknowledge(&mut self, link: LinkId, seq: u64) -> Result<BTreeMap<LinkId, u64>, LinkError> {
        if seq > self.last_seq {
            return Err(LinkError::AckOfUnsentLine);
        }
        let mut acks = BTreeMap::new();
        while self.links.last() == Some(&link)
            && let Some((_, source, event)) = self.sent.pop_front_if(|(sent, ..)| *sent <= seq)
        {
            self.bytes.entry(source.map(|(link, _)| link)).and_modify(|bytes| *bytes -= event.cost());
            acks.extend(source);
        }
        self.bytes.retain(|_, bytes| *bytes > 0);
        self.shrink();
        Ok(acks)
    }

    /// Returns true, once for each line, when the oldest line has gone unacknowledged for `timeout`.
    pub fn poll_overdue(&mut self, now: Tick, timeout: Duration) -> bool {
        match (self.sent.front(), &mut self.awaited) {
            (Some((oldest, ..)), Some((awaited, due))) if oldest == awaited => {
                due.take_if(|due| *due <= now).is_some()
            }
            (oldest, awaited) => {
                *awaited = oldest.map(|(seq, ..)| (*seq, Some(now + timeout)));
                false
            }
        }
    }

    fn shrink(&mut self) {
        if self.is_empty() {
            self.sent.shrink_to(256);
            self.unsent.shrink_to(256);
        }
    }
}
