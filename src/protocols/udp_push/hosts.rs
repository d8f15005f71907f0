//! The other servers: those that are listed, and those that announce themselves.

use std::net::SocketAddr;

use bytes::Bytes;

use super::outbox::{Share, Then};
use super::record::{Record, Subject};
use super::{Hub, package, trust};
use crate::metrics::udp_push::{Kind, Refused};
use crate::model::Timestamp;

pub(super) const DISCOVERED_MAX: usize = 256;

/// This server, as the network sees it.
pub struct Identity {
    pub announced: SocketAddr,
    /// Whether an address is that of our own socket, which on a wildcard has many.
    pub is_own: Box<dyn Fn(SocketAddr) -> bool + Send>,
}

impl<T> Hub<T> {
    /// Hosts are stored, or a restarted server would keep its events to itself until each had announced again.
    pub(super) fn on_announcement(&mut self, host: SocketAddr) -> Result<(), Refused> {
        if (self.identity.is_own)(host) {
            return Ok(());
        }
        if !self.outbox.has_room(Share::Whole) {
            return Err(Refused::Busy);
        }
        let (known, at) = (self.discovered.len(), self.now.time);
        self.discover(host, at)?;
        self.outbox.keep(
            Subject::Host(host).label(),
            &Record::Host { host: host.to_string(), at },
            Then::Nobody,
        );
        // A newcomer should not have to wait a whole interval to learn of us.
        if self.discovered.len() > known {
            self.announce_at = self.announce_at.map(|at| at.min(self.now.tick.next()));
        }
        Ok(())
    }

    /// Puts in memory a host that announced itself `at` that time.
    pub(super) fn discover(&mut self, host: SocketAddr, at: Timestamp) -> Result<(), Refused> {
        let left = self.settings.multicast.host_ttl.saturating_sub(self.now.time.since(at));
        if left.is_zero() || !trust::may_be_host(&self.settings, host) {
            return Err(Refused::Target);
        }
        if !self.discovered.admits(&host, DISCOVERED_MAX) {
            return Err(Refused::HostsFull);
        }
        self.discovered.set(host, (), self.now.tick + left);
        Ok(())
    }

    pub(super) fn tend_hosts(&mut self) {
        while let Some((host, ())) = self.discovered.pop(self.now.tick) {
            self.outbox.discard(Subject::Host(host).label());
        }
        if self.announce_at.is_some_and(|at| at <= self.now.tick) {
            let (multicast, own) = (&self.settings.multicast, self.identity.announced);
            self.announce_at = Some(self.now.tick + *multicast.interval);
            self.outbox.send(multicast.group.into(), package::host_register(own), Kind::HostRegister);
        }
    }

    pub(super) fn has_peers(&self) -> bool {
        self.listed.len() + self.discovered.len() > 0
    }

    pub(super) fn tell_peers(&mut self, package: &Bytes, kind: Kind) {
        let unlisted = self.discovered.keys().filter(|host| self.listed.binary_search(host).is_err());
        for peer in self.listed.iter().chain(unlisted) {
            self.outbox.send(*peer, package.clone(), kind);
        }
    }
}
