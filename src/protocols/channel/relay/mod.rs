//! `rouse relay`: the Inbound Relay and Outbound Router of any number of nodes.
//!
//! It owns no line. A node keeps each one until the relay's ack, which follows the service's, so whatever a
//! relay holds when it dies is sent again.

mod backlog;
mod directory;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use self::backlog::{Backlog, Source};
use self::directory::{Addressed, Directory};
use super::line::{Hello, Line, News, OVERSIZED, Order, Role};
use super::{ChannelId, LinkId, Switch, WRITE_BYTES};
use crate::config::{Channel, SERVICES_MAX, Settings};
use crate::metrics::{Counters, Outcome};
use crate::model::Tick;

/// A service is not read while this much of its own waits for one node, or this much for unknown devices.
const ORDER_BYTES_AHEAD: usize = 8 << 20;

/// Services of all nodes together.
const BACKLOGS_MAX: usize = 16 * SERVICES_MAX;

pub struct Relay {
    settings: Arc<Settings>,
    counters: Arc<Counters>,
    now: Tick,
    links: BTreeMap<LinkId, Link>,
    services: BTreeMap<Arc<str>, Backlog>,
    directory: Directory,
}

struct Link {
    role: Role,
    /// Empty for a node.
    service: Arc<str>,
    hints: bool,
    unsent: Vec<u8>,
    /// For a node, each service's orders, in pieces of whole lines. The services take turns.
    orders: BTreeMap<Arc<str>, VecDeque<Vec<u8>>>,
    /// The services in reach have changed since it was told.
    is_behind: bool,
}

impl Relay {
    pub fn new(settings: Arc<Settings>, counters: Arc<Counters>) -> Self {
        let (now, links, services, directory) = Default::default();
        Self { settings, counters, now, links, services, directory }
    }

    /// Takes a link's first line. The error is why to close it.
    pub fn join(&mut self, link: LinkId, hello: &Hello) -> Result<(), String> {
        let token = &self.settings.channel.token;
        if !token.is_empty() && !token.matches(hello.token) {
            return Err("a wrong token; give it the relay's channel.token".into());
        }
        let role = hello.role.ok_or("a malformed hello line: role must be inbound, outbound or service")?;
        let service = Arc::<str>::from(if role == Role::Service { hello.service } else { "" });
        if role == Role::Service {
            self.backlog(&service)?.attach(link);
            self.on_reach_changed();
        }
        let mut unsent = Vec::new();
        Line::Hello(Hello { hints: hello.hints, ..Hello::default() }).write(&mut unsent);
        self.links.insert(
            link,
            Link { role, service, hints: hello.hints, unsent, orders: BTreeMap::new(), is_behind: true },
        );
        Ok(())
    }

    /// Gives up on devices that have not turned up, and says whether there were any. Call it every tick.
    pub fn set_time(&mut self, now: Tick) -> bool {
        self.now = now;
        let mut any = false;
        while let Some((device, orders)) = self.directory.poll_absent(now) {
            any = true;
            let mut wakes = false;
            for (service, order) in orders {
                if let (Order::Deliver { id, .. }, Ok(backlog)) = (order, self.backlog(&service)) {
                    backlog.push(None, News::Report { device, id, is_delivered: false });
                    self.counters.messages(Outcome::NotConnected).add(1);
                    wakes = true;
                }
            }
            // Only the node that put it to sleep knows that it did.
            let nodes = self.links.values_mut().filter(|link| {
                wakes && link.role == Role::Outbound && link.hints && link.unsent.len() < ORDER_BYTES_AHEAD
            });
            nodes.for_each(|node| Line::Wake { device }.write(&mut node.unsent));
        }
        for (service, backlog) in &mut self.services {
            if backlog.poll_overdue(now, *self.settings.channel.link_timeout) {
                tracing::warn!(
                    "{service} has acknowledged nothing for channel.link_timeout; if it hangs, restart it"
                );
            }
        }
        for role in Role::ALL {
            self.counters.links[role as usize]
                .set(self.links.values().filter(|link| link.role == role).count());
        }
        self.counters.devices.set(self.directory.devices());
        self.counters.spooled_bytes.set(self.services.values().map(Backlog::bytes).sum());
        any
    }

    fn backlog(&mut self, service: &str) -> Result<&mut Backlog, String> {
        if !self.services.contains_key(service) {
            Channel::check_service(service).map_err(|rule| format!("a malformed line: {rule}"))?;
            self.services.retain(|_, backlog| backlog.is_reachable() || !backlog.is_empty());
            if self.services.len() >= BACKLOGS_MAX {
                return Err(format!("there are {BACKLOGS_MAX} services already"));
            }
            self.services.insert(service.into(), Backlog::default());
        }
        self.services.get_mut(service).ok_or_else(String::new)
    }

    fn on_news(&mut self, service: &str, source: Source, news: News) -> Result<(), String> {
        if let News::Message { .. } = news {
            self.counters.messages(Outcome::Relayed).add(1);
        }
        if self.backlog(service)?.push(source, news) > self.settings.relay.backlog.bytes() {
            return Err(format!(
                "its lines for {service} are over relay.backlog; raise that, or lower channel.spool"
            ));
        }
        Ok(())
    }

    fn on_ack(&mut self, link: LinkId, service: &str, seq: u64) -> Result<(), String> {
        for (node, seq) in self.backlog(service)?.acknowledge(link, seq)? {
            self.links.entry(node).and_modify(|node| Line::Ack { service, seq }.write(&mut node.unsent));
        }
        Ok(())
    }

    fn on_order(&mut self, device: ChannelId, order: Addressed) -> Result<(), String> {
        let limit = self.settings.relay.backlog.bytes();
        if self.backlog(&order.0)?.own_bytes() > limit {
            return Err("its unacknowledged reports are over relay.backlog".into());
        }
        // A node would close its link, and lose other services' orders with it.
        if order.1.exceeds(self.settings.limits.link_line.bytes(), &order.0) {
            return Err(OVERSIZED.into());
        }
        match self.directory.find(device) {
            Some(node) => self.forward(node, device, &order),
            None => self.directory.hold(device, order, self.now),
        }
        Ok(())
    }

    fn forward(&mut self, node: LinkId, device: ChannelId, (service, order): &Addressed) {
        self.counters.messages(Outcome::Forwarded).add(matches!(order, Order::Deliver { .. }).into());
        let Some(node) = self.links.get_mut(&node) else { return };
        let pieces = node.orders.entry(service.clone()).or_default();
        let mut piece = pieces.pop_back_if(|piece| piece.len() < WRITE_BYTES).unwrap_or_default();
        order.write(service, device, &mut piece);
        pieces.push_back(piece);
    }

    fn on_connected(&mut self, node: LinkId, devices: Vec<ChannelId>, idle: Vec<u32>) {
        for (device, idle) in devices.into_iter().zip(idle.into_iter().chain(std::iter::repeat(0))) {
            let orders = self.directory.connect(node, device, idle, self.now);
            orders.iter().for_each(|order| self.forward(node, device, order));
        }
    }

    fn on_reach_changed(&mut self) {
        self.links.values_mut().for_each(|link| link.is_behind = true);
    }
}

impl Switch for Relay {
    fn take(&mut self, link: LinkId, line: Line) -> Result<(), String> {
        let Some(Link { role, service: own, .. }) = self.links.get(&link) else { return Ok(()) };
        let own = own.clone();
        match (role, line) {
            (Role::Inbound, Line::News { service, seq, news }) => {
                self.on_news(service, Some((link, seq)), news)?
            }
            (Role::Inbound, Line::Withdraw { service }) => self.backlog(service)?.withdraw(link),
            (Role::Outbound, Line::Presence { devices, idle, is_connected: true }) => {
                self.on_connected(link, devices, idle)
            }
            (Role::Outbound, Line::Presence { devices, .. }) => {
                devices.into_iter().for_each(|device| self.directory.disconnect(link, device))
            }
            (Role::Service, Line::Ack { service, .. } | Line::Order { service, .. })
                if !service.is_empty() && service != &*own =>
            {
                return Err("a malformed line: it names a service other than the one in its hello".into());
            }
            (Role::Service, Line::Ack { seq, .. }) => self.on_ack(link, &own, seq)?,
            (Role::Service, Line::Order { device, order, .. }) => self.on_order(device, (own, order))?,
            _ => {}
        }
        Ok(())
    }

    fn give(&mut self, id: LinkId, out: &mut Vec<u8>) -> Result<(), String> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        out.append(&mut std::mem::take(&mut link.unsent));
        link.orders.retain(|_, pieces| {
            out.append(&mut pieces.pop_front().unwrap_or_default());
            !pieces.is_empty()
        });
        if std::mem::take(&mut link.is_behind) && link.role == Role::Inbound && link.hints {
            let reachable = self.services.iter().filter(|(_, backlog)| backlog.is_reachable());
            Line::Services(reachable.map(|(name, _)| &**name).collect()).write(out);
        }
        if let Some(backlog) = self.services.get_mut(&link.service) {
            backlog.write(&link.service, id, out);
        }
        Ok(())
    }

    fn has_room(&self, link: LinkId) -> bool {
        let Some(Link { role: Role::Service, service, .. }) = self.links.get(&link) else { return true };
        let waiting =
            |node: &Link| node.orders.get(service).into_iter().flatten().map(Vec::len).sum::<usize>();
        self.directory.unplaced_bytes < ORDER_BYTES_AHEAD
            && self.links.values().all(|node| waiting(node) < ORDER_BYTES_AHEAD)
    }

    /// A node that has stopped reading is closed by the kernel, after `channel.link_timeout`.
    fn stalled(&mut self) {}

    fn leave(&mut self, link: LinkId) {
        self.directory.remove(link);
        for backlog in self.services.values_mut() {
            backlog.withdraw(link);
            backlog.detach(link);
        }
        if self.links.remove(&link).is_some_and(|link| link.role == Role::Service) {
            self.on_reach_changed();
        }
    }
}
