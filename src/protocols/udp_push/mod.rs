//! Open-Xchange UDP push: clients register by datagram, and are sent the id of each folder that changes.
//!
//! The [`Hub`] is one server's part. It is handed datagrams, events, the store's replies and the time, and
//! gives [`Output`]s, which are to be carried out in order.

mod delivery;
mod event;
mod hosts;
mod outbox;
mod package;
mod record;
mod registry;
mod stamps;
mod table;
#[cfg(test)]
mod tests;
mod trust;
mod waiting;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

pub use self::event::Event;
pub use self::hosts::Identity;
pub use self::outbox::{Declined, Output};
pub use self::package::{BYTES_MAX, Package};

use self::delivery::Delivery;
use self::event::User;
use self::outbox::{Outbox, Share, Then};
use self::record::Record;
use self::registry::Registration;
use self::stamps::Stamps;
use self::table::Table;
use self::waiting::Waiting;
use crate::config::UdpPush;
use crate::metrics::Counters;
use crate::metrics::udp_push::Refused;
use crate::model::{Now, Tick};
use crate::store::Refusal;

/// Each step looks up a user, writes a package for the peers, or expires an entry.
const STEPS_PER_PASS: usize = 256;

/// A pass also ends here, since one step can add a package for every peer.
const OUTPUTS_PER_PASS: usize = 256;

/// The socket that a datagram came in on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Listener,
    Group,
}

pub struct Hub<T> {
    settings: UdpPush,
    identity: Identity,
    counters: Arc<Counters>,
    now: Now,
    registrations: Table<User, Registration>,
    /// The configured peers, in order and each once.
    listed: Vec<SocketAddr>,
    discovered: Table<SocketAddr, ()>,
    announce_at: Option<Tick>,
    waiting: Table<Arc<Event>, Waiting>,
    /// The one event whose wait is over. The next stays in `waiting`, where it can still merge.
    ripe: Option<Delivery<T>>,
    /// Events that do not wait.
    urgent: VecDeque<Delivery<T>>,
    /// Of all three.
    event_bytes: usize,
    stamps: Stamps,
    is_stopping: bool,
    outbox: Outbox<T>,
}

impl<T> Hub<T> {
    pub fn new(settings: UdpPush, identity: Identity, counters: Arc<Counters>, now: Now) -> Self {
        let mut listed: Vec<_> = settings.peers.iter().copied().map(UdpPush::canonical).collect();
        listed.sort();
        listed.dedup();
        Self {
            announce_at: settings.multicast.enabled.then_some(now.tick),
            settings,
            identity,
            counters,
            now,
            registrations: Table::new(),
            listed,
            discovered: Table::new(),
            waiting: Table::new(),
            ripe: None,
            urgent: VecDeque::new(),
            event_bytes: 0,
            stamps: Stamps::default(),
            is_stopping: false,
            outbox: Outbox::new(),
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    /// Takes back a stored record, and says whether its age and today's settings allowed that. `None` is for
    /// one that cannot be read.
    pub fn restore(&mut self, value: &[u8]) -> Option<bool> {
        Some(match Record::decode(value)? {
            Record::Registration { user, client, is_from_peer, at } => {
                self.enrol(user, client.parse().ok()?, is_from_peer, at).is_ok()
            }
            Record::Host { host, at } => self.discover(host.parse().ok()?, at).is_ok(),
            Record::Event { event, is_from_peer, first_at, last_at } => {
                self.resume(event, is_from_peer, first_at, last_at);
                true
            }
        })
    }

    pub fn handle_datagram(&mut self, datagram: &[u8], source: SocketAddr, via: Via) {
        let package = Package::parse(datagram).ok_or(Refused::Malformed);
        let kind = package.as_ref().ok().map(Package::kind);
        if let Err(why) =
            package.and_then(|package| self.on_package(package, UdpPush::canonical(source), via))
        {
            self.count(why);
        }
        kind.into_iter().for_each(|kind| self.counters.udp_push.received[kind as usize].add(1));
    }

    fn on_package(&mut self, package: Package, source: SocketAddr, via: Via) -> Result<(), Refused> {
        if via == Via::Group && !matches!(package, Package::HostRegister(_)) {
            return Err(Refused::Untrusted);
        }
        match package {
            Package::Register(user) => self.register(user, source, false),
            _ if !trust::is_peer(&self.settings, source.ip()) => Err(Refused::Untrusted),
            // Asked each time, since an address can move to this host or from it.
            _ if (self.identity.is_own)(source) => Ok(()),
            Package::RegisterSync(user, named) => {
                self.register(user, trust::client_named(named, source).ok_or(Refused::Target)?, true)
            }
            Package::PushSync(event, stamp) => {
                if !stamp.is_some_and(|stamp| {
                    self.is_urgent(&event) && self.stamps.is_copy(&event, stamp, self.now)
                }) {
                    self.handle_event(event, None);
                }
                Ok(())
            }
            Package::HostRegister(named) => self.on_announcement(trust::host_named(named, source)),
        }
    }

    /// The reply to the oldest [`Output::Store`] that has had none.
    pub fn handle_stored(&mut self, reply: Result<(), Refusal>) {
        if reply.is_err() {
            self.count(Refused::Store);
        }
        match self.outbox.written() {
            Some(Then::Client(user, client)) if reply.is_ok() => self.confirm(user, client),
            Some(Then::Raiser(raiser)) => self.outbox.answer(raiser, reply.map_err(Declined::Store)),
            _ => {}
        }
    }

    /// Does some of what is due.
    pub fn advance(&mut self) {
        self.tend_hosts();
        for _ in 0..STEPS_PER_PASS {
            let has_worked = self.deliver_urgent() | self.deliver_ripe() | self.expire_registration();
            if !has_worked || self.outbox.outputs.len() >= OUTPUTS_PER_PASS {
                break;
            }
        }
        let counters = &self.counters.udp_push;
        counters.registrations.set(self.registrations.len());
        counters.hosts.set(self.discovered.len());
        counters.events_waiting.set(self.unsent_events());
    }

    pub fn poll_output(&mut self) -> Option<Output<T>> {
        self.outbox.outputs.pop_front()
    }

    /// When to [`Self::advance`] next, if nothing is handed in before.
    pub fn next_due(&self) -> Option<Tick> {
        if self.ripe.is_some() || !self.urgent.is_empty() || (self.is_stopping && self.unsent_events() > 0) {
            return Some(self.now.tick);
        }
        let expiry = self.registrations.next_due().filter(|_| self.outbox.has_room(Share::Expiry));
        [expiry, self.waiting.next_due(), self.discovered.next_due(), self.announce_at]
            .into_iter()
            .flatten()
            .min()
    }

    /// From now on no event waits.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    /// Whether it has been stopped, and has given out every event.
    pub fn is_done(&self) -> bool {
        self.is_stopping && self.unsent_events() == 0 && self.outbox.outputs.is_empty()
    }

    fn unsent_events(&self) -> usize {
        self.waiting.len() + self.urgent.len() + usize::from(self.ripe.is_some())
    }

    fn count(&self, why: Refused) {
        self.counters.udp_push.refused[why as usize].add(1);
    }
}
