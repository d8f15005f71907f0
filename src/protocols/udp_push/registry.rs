//! Where each user's client is. The newest registration wins.

use std::net::SocketAddr;

use super::event::User;
use super::outbox::{Share, Then};
use super::record::{Record, Subject};
use super::{Hub, package, trust};
use crate::config::Distribution;
use crate::metrics::udp_push::{Kind, Refused};
use crate::model::{Tick, Timestamp};

pub struct Registration {
    client: SocketAddr,
    /// Its removal can be later, since that waits for the store.
    until: Tick,
}

impl<T> Hub<T> {
    pub(super) fn register(
        &mut self,
        user: User,
        client: SocketAddr,
        is_from_peer: bool,
    ) -> Result<(), Refused> {
        if !self.outbox.has_room(Share::Registration) {
            return Err(Refused::Busy);
        }
        let at = self.now.time;
        self.enrol(user, client, is_from_peer, at)?;
        let record = Record::Registration { user, client: client.to_string(), is_from_peer, at };
        let then = if is_from_peer { Then::Nobody } else { Then::Client(user, client) };
        self.outbox.keep(Subject::Registration(user).label(), &record, then);
        Ok(())
    }

    /// Puts in memory a registration that was made `at` that time.
    pub(super) fn enrol(
        &mut self,
        user: User,
        client: SocketAddr,
        is_from_peer: bool,
        at: Timestamp,
    ) -> Result<(), Refused> {
        let left = self.settings.registration_ttl.saturating_sub(self.now.time.since(at));
        if left.is_zero() || !trust::may_be_client(&self.settings, client, is_from_peer) {
            return Err(Refused::Target);
        }
        if !self.registrations.admits(&user, self.settings.registrations) {
            return Err(Refused::RegistrationsFull);
        }
        let until = self.now.tick + left;
        self.registrations.set(user, Registration { client, until }, until);
        Ok(())
    }

    /// The registration is stored. Peers hear first, so that a client that has its `OK` is known to them.
    pub(super) fn confirm(&mut self, user: User, client: SocketAddr) {
        // One that a peer's has replaced meanwhile would undo that one there.
        if self.settings.distribution == Distribution::Register && self.client_of(user) == Some(client) {
            self.tell_peers(&package::register_sync(user, client), Kind::RegisterSync);
        }
        self.outbox.send(client, package::OK, Kind::Ok);
    }

    pub(super) fn client_of(&self, user: User) -> Option<SocketAddr> {
        self.registrations.get(&user).filter(|found| found.until > self.now.tick).map(|found| found.client)
    }

    /// Says whether there was one to expire.
    pub(super) fn expire_registration(&mut self) -> bool {
        let expired = self.outbox.has_room(Share::Expiry).then(|| self.registrations.pop(self.now.tick));
        expired.flatten().map(|(user, _)| self.outbox.discard(Subject::Registration(user).label())).is_some()
    }
}
