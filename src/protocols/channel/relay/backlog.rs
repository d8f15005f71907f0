//! The lines that a relay holds for one service, until the service has acknowledged them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::model::Tick;
use crate::protocols::channel::line::News;
use crate::protocols::channel::{LinkId, WRITE_BYTES};

/// The node's link that a line came by, and its `seq` there. The relay's own reports have none.
pub type Source = Option<(LinkId, u64)>;

#[derive(Default)]
pub struct Backlog {
    /// The service's connections. The newest gets the lines, and any of them may send.
    links: Vec<LinkId>,
    /// Sent to the newest connection, each under a `seq` of the relay's own.
    sent: VecDeque<(u64, Source, News)>,
    unsent: VecDeque<(Source, News)>,
    last_seq: u64,
    /// The oldest line that is sent, and when its ack is overdue, until that has been said.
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

    /// Of the reports that the relay made itself.
    pub fn own_bytes(&self) -> usize {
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
        while let Some((_, source, news)) = self.sent.pop_back() {
            self.unsent.push_front((source, news));
        }
    }

    /// Says how much is now held from the same source.
    pub fn push(&mut self, source: Source, news: News) -> usize {
        let bytes = self.bytes.entry(source.map(|(link, _)| link)).or_default();
        *bytes += news.cost();
        self.unsent.push_back((source, news));
        *bytes
    }

    /// Lets go of all that came by a link. Its node still has them, and will send them again.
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
            && let Some((source, news)) = self.unsent.pop_front()
        {
            self.last_seq += 1;
            news.write(service, self.last_seq, out);
            self.sent.push_back((self.last_seq, source, news));
        }
    }

    /// Takes out the lines up to `seq`, and gives the `seq` to acknowledge to each of their nodes.
    pub fn acknowledge(&mut self, link: LinkId, seq: u64) -> Result<BTreeMap<LinkId, u64>, &'static str> {
        if seq > self.last_seq {
            return Err("a malformed ack line: that seq has not been sent");
        }
        let mut acks = BTreeMap::new();
        while self.links.last() == Some(&link)
            && let Some((_, source, news)) = self.sent.pop_front_if(|(sent, ..)| *sent <= seq)
        {
            self.bytes.entry(source.map(|(link, _)| link)).and_modify(|bytes| *bytes -= news.cost());
            acks.extend(source);
        }
        self.bytes.retain(|_, bytes| *bytes > 0);
        self.shrink();
        Ok(acks)
    }

    /// Says once that the oldest line has gone unacknowledged for `patience`.
    pub fn poll_overdue(&mut self, now: Tick, patience: Duration) -> bool {
        match (self.sent.front(), &mut self.awaited) {
            (Some((oldest, ..)), Some((awaited, due))) if oldest == awaited => {
                due.take_if(|due| *due <= now).is_some()
            }
            (oldest, awaited) => {
                *awaited = oldest.map(|(seq, ..)| (*seq, Some(now + patience)));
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
