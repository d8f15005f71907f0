//! The peer servers: those in the settings, and those that announce themselves by multicast.

use std::net::SocketAddr;

use bytes::Bytes;

use super::outbox::{Waiter, WriteLimit};
use super::record::{Record, Subject};
use super::{Hub, package, trust};
use crate::metrics::udp_push::{PackageKind, Rejection};
use crate::model::Timestamp;

pub(super) const DISCOVERED_MAX: usize = 256;

/// This server, as the network sees it.
pub struct Identity {
    /// The address that this server gives in its multicast announcements.
    pub announced: SocketAddr,
    /// Whether an address is that of our own socket, which has many if it is bound to a wildcard.
    pub is_own: Box<dyn Fn(SocketAddr) -> bool + Send>,
}

impl<T> Hub<T> {
    /// Records a peer's announcement. Hosts are stored, since otherwise a restarted server would forward no events
    /// to them until they had announced themselves again.
    pub(super) fn on_announcement(&mut self, host: SocketAddr) -> Result<(), Rejection> {
        if (self.identity.is_own)(host) {
            return Ok(());
        }
        if !self.outbox.has_room(WriteLimit::Other) {
            return Err(Rejection::Busy);
        }
        let (known, at) = (self.discovered.len(), self.now.time);
        self.add_host(host, at)?;
        self.outbox.put(
            Subject::Host(host).label(),
            &Record::Host { host: host.to_string(), at },
            Waiter::Nobody,
        );
        // A newcomer should not have to wait a whole interval to learn of us.
        if self.discovered.len() > known {
            self.announce_at = self.announce_at.map(|at| at.min(self.now.tick.next()));
        }
        Ok(())
    }

    /// Puts in memory a host that announced itself `at` that time.
    pub(super) fn add_host(&mut self, host: SocketAddr, at: Timestamp) -> Result<(), Rejection> {
        let left = self.settings.multicast.host_ttl.saturating_sub(self.now.time.since(at));
        if left.is_zero() || !trust::may_be_host(&self.settings, host) {
            return Err(Rejection::Target);
        }
        if !self.discovered.has_room_for(&host, DISCOVERED_MAX) {
            return Err(Rejection::HostsFull);
        }
        self.discovered.set(host, (), self.now.tick + left);
        Ok(())
    }

    /// Forgets the hosts that have expired, and announces this server if that is due.
    pub(super) fn maintain_hosts(&mut self) {
        while let Some((host, ())) = self.discovered.pop(self.now.tick) {
            self.outbox.delete(Subject::Host(host).label());
        }
        if self.announce_at.is_some_and(|at| at <= self.now.tick) {
            let (multicast, own) = (&self.settings.multicast, self.identity.announced);
            self.announce_at = Some(self.now.tick + *multicast.interval);
            self.outbox.send(multicast.group.into(), package::host_register(own), PackageKind::HostRegister);
        }
    }

    pub(super) fn has_peers(&self) -> bool {
        self.configured.len() + self.discovered.len() > 0
    }

    pub(super) fn send_to_peers(&mut self, package: &Bytes, kind: PackageKind) {
        let discovered = self.discovered.keys().filter(|host| self.configured.binary_search(host).is_err());
        for peer in self.configured.iter().chain(discovered) {
            self.outbox.send(*peer, package.clone(), kind);
        }
    }
}
