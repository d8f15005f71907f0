//! Open-Xchange UDP push: clients register by datagram, and are sent the id of each folder that changes.
//!
//! The [`Hub`] is one server's state machine. It is handed datagrams, events, the store's replies and the time, and
//! gives [`Output`]s, which are to be carried out in order.

mod deadline_map;
mod delivery;
mod duplicates;
mod event;
mod hosts;
mod outbox;
mod package;
mod record;
mod registry;
#[cfg(test)]
mod tests;
mod trust;
mod waiting;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

pub use self::event::Event;
pub use self::hosts::Identity;
pub use self::outbox::{Output, RaiseError};
pub use self::package::{BYTES_MAX, Package};

use self::deadline_map::DeadlineMap;
use self::delivery::Delivery;
use self::duplicates::DuplicateFilter;
use self::event::User;
use self::outbox::{Outbox, Waiter, WriteLimit};
use self::record::Record;
use self::registry::Registration;
use self::waiting::Waiting;
use crate::config::UdpPush;
use crate::metrics::Counters;
use crate::metrics::udp_push::Rejection;
use crate::model::{Now, Tick};
use crate::store::Refusal;

/// Each step looks up a user, writes a package for the peers, or expires an entry.
const STEPS_PER_PASS: usize = 256;

/// A pass also ends here, since one step can add a package for every peer.
const OUTPUTS_PER_PASS: usize = 256;

/// The socket that a datagram came in on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReceivedOn {
    Listener,
    Group,
}

/// `T` is the link's handle for whoever raised an event, and waits for the answer.
pub struct Hub<T> {
    settings: UdpPush,
    identity: Identity,
    counters: Arc<Counters>,
    now: Now,
    registrations: DeadlineMap<User, Registration>,
    /// The configured peers, sorted and without duplicates.
    configured: Vec<SocketAddr>,
    discovered: DeadlineMap<SocketAddr, ()>,
    announce_at: Option<Tick>,
    waiting: DeadlineMap<Arc<Event>, Waiting>,
    /// The one event whose wait is over. The next stays in `waiting`, where it can still merge.
    due_delivery: Option<Delivery<T>>,
    /// Events that do not wait.
    urgent: VecDeque<Delivery<T>>,
    /// The memory that the events in `waiting`, `due_delivery` and `urgent` take.
    event_bytes: usize,
    duplicates: DuplicateFilter,
    is_stopping: bool,
    outbox: Outbox<T>,
}

impl<T> Hub<T> {
    pub fn new(settings: UdpPush, identity: Identity, counters: Arc<Counters>, now: Now) -> Self {
        let mut configured: Vec<_> = settings.peers.iter().copied().map(UdpPush::canonical).collect();
        configured.sort();
        configured.dedup();
        Self {
            announce_at: settings.multicast.enabled.then_some(now.tick),
            settings,
            identity,
            counters,
            now,
            registrations: DeadlineMap::new(),
            configured,
            discovered: DeadlineMap::new(),
            waiting: DeadlineMap::new(),
            due_delivery: None,
            urgent: VecDeque::new(),
            event_bytes: 0,
            duplicates: DuplicateFilter::default(),
            is_stopping: false,
            outbox: Outbox::new(),
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    /// Loads a stored record at the start. Returns false if it has expired or the settings forbid it, and `None`
    /// if it cannot be decoded.
    pub fn restore(&mut self, value: &[u8]) -> Option<bool> {
        Some(match Record::decode(value)? {
            Record::Registration { user, client, is_from_peer, at } => {
                self.add_registration(user, client.parse().ok()?, is_from_peer, at).is_ok()
            }
            Record::Host { host, at } => self.add_host(host.parse().ok()?, at).is_ok(),
            Record::Event { event, is_from_peer, first_at, last_at } => {
                self.resume(event, is_from_peer, first_at, last_at);
                true
            }
        })
    }

    pub fn handle_datagram(&mut self, datagram: &[u8], source: SocketAddr, socket: ReceivedOn) {
        let Some(package) = Package::parse(datagram) else { return self.count(Rejection::Malformed) };
        let kind = package.kind();
        if let Err(reason) = self.on_package(package, UdpPush::canonical(source), socket) {
            self.count(reason);
        }
        self.counters.udp_push.received[kind as usize].add(1);
    }

    fn on_package(
        &mut self,
        package: Package,
        source: SocketAddr,
        socket: ReceivedOn,
    ) -> Result<(), Rejection> {
        if socket == ReceivedOn::Group && !matches!(package, Package::HostRegister(_)) {
            return Err(Rejection::Untrusted);
        }
        // Only a client's registration may come from a source that is not a peer.
        if !matches!(package, Package::Register(_)) {
            if !trust::is_peer(&self.settings, source.ip()) {
                return Err(Rejection::Untrusted);
            }
            // This is checked for each package, since an address can move to this host or away from it.
            if (self.identity.is_own)(source) {
                return Ok(());
            }
        }
        match package {
            Package::Register(user) => self.register(user, source, false),

            Package::RegisterSync(user, host_port) => {
                self.register(user, trust::client_address(host_port, source).ok_or(Rejection::Target)?, true)
            }
            Package::PushSync(event, timestamp) => {
                let is_duplicate = match timestamp {
                    Some(timestamp) if self.is_urgent(&event) => {
                        self.duplicates.is_duplicate(&event, timestamp, self.now)
                    }
                    _ => false,
                };
                if !is_duplicate {
                    self.handle_event(event, None);
                }
                Ok(())
            }
            Package::HostRegister(host_port) => self.on_announcement(trust::host_address(host_port, source)),
        }
    }

    /// Takes the reply to the oldest [`Output::Store`] that has had none.
    pub fn handle_stored(&mut self, reply: Result<(), Refusal>) {
        if reply.is_err() {
            self.count(Rejection::Store);
        }
        match self.outbox.written() {
            Some(Waiter::Client(user, client)) if reply.is_ok() => self.confirm(user, client),
            Some(Waiter::Raiser(raiser)) => self.outbox.answer(raiser, reply.map_err(RaiseError::Store)),
            _ => {}
        }
    }

    /// Does a bounded amount of the work that is due.
    pub fn advance(&mut self) {
        self.maintain_hosts();
        for _ in 0..STEPS_PER_PASS {
            // `|` does not short-circuit, so each of the three gets a step.
            let has_worked = self.deliver_urgent() | self.deliver_due() | self.expire_registration();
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
        if self.due_delivery.is_some()
            || !self.urgent.is_empty()
            || (self.is_stopping && self.unsent_events() > 0)
        {
            return Some(self.now.tick);
        }
        let may_expire = self.outbox.has_room(WriteLimit::Expiry);
        let expiry = if may_expire { self.registrations.next_due() } else { None };
        [expiry, self.waiting.next_due(), self.discovered.next_due(), self.announce_at]
            .into_iter()
            .flatten()
            .min()
    }

    /// Begins a shutdown: every waiting event becomes due, and new ones do not wait.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    /// Whether the hub has been stopped, and has output every event.
    pub fn is_done(&self) -> bool {
        self.is_stopping && self.unsent_events() == 0 && self.outbox.outputs.is_empty()
    }

    fn unsent_events(&self) -> usize {
        self.waiting.len() + self.urgent.len() + usize::from(self.due_delivery.is_some())
    }

    fn count(&self, reason: Rejection) {
        self.counters.udp_push.refused[reason as usize].add(1);
    }
}
