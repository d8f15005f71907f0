//! Where each user's client is. The newest registration wins.

use std::net::SocketAddr;

use super::event::User;
use super::outbox::{Waiter, WriteLimit};
use super::record::{Record, Subject};
use super::{Hub, package, trust};
use crate::config::Distribution;
use crate::metrics::udp_push::{PackageKind, Rejection};
use crate::model::{Tick, Timestamp};

pub struct Registration {
    client: SocketAddr,
    /// When the registration expires. It may be removed later, since removal waits for room in the outbox.
    expires_at: Tick,
}

impl<T> Hub<T> {
    pub(super) fn register(
        &mut self,
        user: User,
        client: SocketAddr,
        is_from_peer: bool,
    ) -> Result<(), Rejection> {
        if !self.outbox.has_room(WriteLimit::Registration) {
            return Err(Rejection::Busy);
        }
        let at = self.now.time;
        self.add_registration(user, client, is_from_peer, at)?;
        let record = Record::Registration { user, client: client.to_string(), is_from_peer, at };
        let waiter = if is_from_peer { Waiter::Nobody } else { Waiter::Client(user, client) };
        self.outbox.put(Subject::Registration(user).label(), &record, waiter);
        Ok(())
    }

    /// Puts in memory a registration that was made `at` that time.
    pub(super) fn add_registration(
        &mut self,
        user: User,
        client: SocketAddr,
        is_from_peer: bool,
        at: Timestamp,
    ) -> Result<(), Rejection> {
        let left = self.settings.registration_ttl.saturating_sub(self.now.time.since(at));
        if left.is_zero() || !trust::may_be_client(&self.settings, client, is_from_peer) {
            return Err(Rejection::Target);
        }
        if !self.registrations.has_room_for(&user, self.settings.registrations) {
            return Err(Rejection::RegistrationsFull);
        }
        let expires_at = self.now.tick + left;
        self.registrations.set(user, Registration { client, expires_at }, expires_at);
        Ok(())
    }

    /// Answers a registration once it is stored. Peers are told first, so they know any client that has its `OK`.
    pub(super) fn confirm(&mut self, user: User, client: SocketAddr) {
        // If a peer's registration has replaced this one meanwhile, passing this one on would undo that.
        if self.settings.distribution == Distribution::Register && self.client_of(user) == Some(client) {
            self.send_to_peers(&package::register_sync(user, client), PackageKind::RegisterSync);
        }
        self.outbox.send(client, package::OK, PackageKind::Ok);
    }

    pub(super) fn client_of(&self, user: User) -> Option<SocketAddr> {
        self.registrations
            .get(&user)
            .filter(|found| found.expires_at > self.now.tick)
            .map(|found| found.client)
    }

    /// Removes one expired registration, if the outbox has room. Returns whether it did.
    pub(super) fn expire_registration(&mut self) -> bool {
        if !self.outbox.has_room(WriteLimit::Expiry) {
            return false;
        }
        let Some((user, _)) = self.registrations.pop(self.now.tick) else { return false };
        self.outbox.delete(Subject::Registration(user).label());
        true
    }
}
