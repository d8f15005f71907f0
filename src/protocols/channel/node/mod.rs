//! A node's end of its links: it spools devices' lines for the Inbound Relays, and takes the Outbound
//! Routers' orders to the shards.

mod roster;
mod spool;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use self::roster::Roster;
use self::spool::{Orders, Spool, Spooled};
use super::line::{Line, News, Order, Role};
use super::{ChannelId, Downward, LinkId, Outside, OutsideId, Receipt, Switch, Upward};
use crate::metrics::{Counters, Outcome};
use crate::model::DeviceId;
use crate::model::Layout;

/// No more orders are started while this many tasks are waiting to be taken.
const TASKS_AHEAD: usize = 256;

/// Something for another thread.
pub enum Task {
    Post(usize, Downward),
    Wake(DeviceId),
}

pub struct Hub {
    outside: Arc<Outside>,
    counters: Arc<Counters>,
    layout: Layout,
    services: Vec<Service>,
    relays: BTreeMap<LinkId, Relay>,
    routers: BTreeMap<LinkId, Roster>,
    tasks: VecDeque<Task>,
    /// Of all spools together.
    spooled_bytes: usize,
    /// During a handover it lists nobody and starts no order.
    is_paused: bool,
    /// Until the last process has ended, it may pass on orders that are older than those from this one's links.
    has_predecessor: bool,
}

#[derive(Default)]
struct Service {
    spool: Spool,
    orders: Orders,
    /// Reports have an allowance of their own in the spool, so that devices cannot crowd them out.
    report_bytes: usize,
}

struct Relay {
    /// The services that it has said it can reach. One that gives no hints is taken to reach all.
    reaches: Option<Vec<OutsideId>>,
    /// Hints for it to be sent.
    withdrawn: Vec<OutsideId>,
}

impl Hub {
    pub fn new(outside: Arc<Outside>, layout: Layout, counters: Arc<Counters>) -> Self {
        let services = outside.all().map(|_| Service::default()).collect();
        let (relays, routers, tasks) = Default::default();
        Self {
            outside,
            counters,
            layout,
            services,
            relays,
            routers,
            tasks,
            spooled_bytes: 0,
            is_paused: false,
            has_predecessor: false,
        }
    }

    /// A peer has answered the hello.
    pub fn join(&mut self, link: LinkId, role: Role, hints: bool) {
        if role == Role::Inbound {
            self.relays.insert(link, Relay { reaches: hints.then(Vec::new), withdrawn: Vec::new() });
        } else {
            self.routers.insert(link, Roster::new(hints));
        }
        self.on_links_changed();
    }

    /// The kind of peer that the node has none of.
    pub fn lacks(&self) -> Option<Role> {
        [(Role::Inbound, self.relays.len()), (Role::Outbound, self.routers.len())]
            .into_iter()
            .find_map(|(role, count)| (count == 0).then_some(role))
    }

    pub fn spooled_bytes(&self) -> usize {
        self.spooled_bytes
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    pub fn set_has_predecessor(&mut self, has_predecessor: bool) {
        self.has_predecessor = has_predecessor;
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Whether each router knows of every device.
    pub fn is_listed(&self) -> bool {
        self.routers.values().all(|roster| roster.is_listed(self.layout.shards()))
    }

    /// Gives up all that is spooled or ordered, as lines for the next process to [`Self::inherit`].
    pub fn hand_over(&mut self) -> Vec<Vec<u8>> {
        let mut lines = Vec::new();
        let mut add = |write: &dyn Fn(&mut Vec<u8>)| {
            let mut line = Vec::new();
            write(&mut line);
            lines.push(line);
        };
        for (service, Service { spool, orders, .. }) in self.outside.all().zip(&mut self.services) {
            let name = self.outside.name(service);
            for (Spooled { news, .. }, seq) in spool.take_all().into_iter().zip(1..) {
                add(&|line| news.write(name, seq, line));
            }
            while let Some((device, order)) = orders.pop(self.outside.spool_bytes()) {
                add(&|line| order.write(name, device, line));
            }
        }
        self.set_spooled(0);
        lines
    }

    /// A line for a service that is no longer in the settings is dropped, and counted.
    pub fn inherit(&mut self, line: Line) {
        match line {
            Line::News { service, news, .. } if let Some(service) = self.outside.find(service) => {
                match news {
                    News::Report { .. } => self.service(service).report_bytes += news.cost(),
                    _ => self.outside.force_room(service, &news),
                }
                self.spool(service, Spooled { news, connection: None });
            }
            Line::Order { service, device, order } if let Some(service) = self.outside.find(service) => {
                self.service(service).orders.inherit(device, order)
            }
            _ => self.count(Outcome::Dropped),
        }
    }

    fn spool(&mut self, service: OutsideId, line: Spooled) {
        self.set_spooled(self.spooled_bytes + line.news.cost());
        self.service(service).spool.push(line);
    }

    /// Takes word from a shard.
    pub fn handle(&mut self, upward: Upward) {
        match upward {
            Upward::Presence { device, shard, slot, is_connected } => self
                .routers
                .values_mut()
                .for_each(|roster| roster.on_change((shard, slot), device, is_connected)),
            Upward::Listed { router, devices, next } => {
                self.routers.entry(router).and_modify(|roster| roster.on_listed(&devices, next));
            }
            Upward::News { service, news, connection } => {
                match &news {
                    News::Report { device, is_delivered, .. } => {
                        self.service(service).report_bytes += news.cost();
                        self.count(if *is_delivered { Outcome::Forwarded } else { Outcome::NotConnected });
                        self.tasks.extend((!is_delivered).then(|| Task::Wake(device.device())));
                    }
                    News::Message { .. } => self.count(Outcome::Relayed),
                    News::DeviceChange { .. } => {}
                }
                self.spool(service, Spooled { news, connection });
            }
        }
    }

    /// The next thing to do. Nothing of a router's is started while no relay could carry its report.
    pub fn poll_task(&mut self) -> Option<Task> {
        if self.tasks.is_empty() && !self.is_paused {
            for (router, roster) in &mut self.routers {
                let ask = roster.poll_ask(self.layout.shards());
                self.tasks.extend(
                    ask.map(|(shard, from)| Task::Post(shard, Downward::List { router: *router, from })),
                );
            }
            while !self.relays.is_empty() && self.tasks.len() < TASKS_AHEAD && self.start_orders() {}
        }
        self.tasks.pop_front()
    }

    /// Starts one order of each service that can, and says whether there was any.
    fn start_orders(&mut self) -> bool {
        let (before, outside, has_predecessor) =
            (self.tasks.len(), self.outside.clone(), self.has_predecessor);
        for service in outside.all() {
            let Service { orders, report_bytes, .. } = self.service(service);
            if *report_bytes < outside.spool_bytes()
                && (orders.has_inherited() || !has_predecessor)
                && let Some((device, order)) = orders.pop(outside.spool_bytes())
            {
                let downward = match order {
                    Order::Deliver { id, body } => {
                        Downward::Deliver { receipt: Receipt { service, device, id }, body }
                    }
                    Order::DeviceChanged => Downward::Changed { service, device },
                };
                self.post(device, downward);
            }
        }
        self.tasks.len() > before
    }

    fn on_ack(&mut self, service: OutsideId, seq: u64) -> Result<(), String> {
        let lines = self.service(service).spool.acknowledge(seq);
        for Spooled { news, connection } in lines.ok_or("a malformed ack line: that seq has not been sent")? {
            self.set_spooled(self.spooled_bytes - news.cost());
            match news {
                News::Report { .. } => self.service(service).report_bytes -= news.cost(),
                _ => self.outside.return_room(service, &news),
            }
            match (news, connection) {
                (News::DeviceChange { new, .. }, _) => {
                    self.post(new, Downward::Relayed { service, device: new, connection })
                }
                (News::Message { device, id, .. }, Some(connection)) => {
                    self.post(device, Downward::Acknowledged { service, id, connection })
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn on_order(&mut self, service: Option<OutsideId>, device: ChannelId, order: Order) {
        match service.map(|service| &mut self.service(service).orders) {
            Some(orders) if !orders.is_shedding => orders.push(device, order),
            _ => self.count(Outcome::Dropped),
        }
    }

    /// Gives each service a relay that reaches it. One stays in use for as long as it does.
    fn on_links_changed(&mut self) {
        for (service, Service { spool, .. }) in self.outside.all().zip(&mut self.services) {
            let reaches = |relay: &Relay| relay.reaches.as_ref().is_none_or(|all| all.contains(&service));
            match spool.relay().and_then(|link| self.relays.get_mut(&link)) {
                Some(relay) if reaches(relay) => continue,
                Some(relay) if !relay.withdrawn.contains(&service) => relay.withdrawn.push(service),
                _ => {}
            }
            let able: Vec<_> = self.relays.iter().filter(|(_, relay)| reaches(relay)).collect();
            spool.switch_to(fastrand::choice(able).map(|(link, _)| *link));
            self.outside.set_reachable(service, spool.relay().is_some());
        }
        self.counters.links[Role::Inbound as usize].set(self.relays.len());
        self.counters.links[Role::Outbound as usize].set(self.routers.len());
    }

    fn service(&mut self, service: OutsideId) -> &mut Service {
        &mut self.services[usize::from(service.0)]
    }

    fn post(&mut self, device: ChannelId, downward: Downward) {
        self.tasks.push_back(Task::Post(self.layout.home(device.device()), downward));
    }

    fn count(&self, outcome: Outcome) {
        self.counters.messages(outcome).add(1);
    }

    fn set_spooled(&mut self, bytes: usize) {
        self.spooled_bytes = bytes;
        self.counters.spooled_bytes.set(bytes);
    }
}

impl Switch for Hub {
    fn take(&mut self, link: LinkId, line: Line) -> Result<(), String> {
        match (line, self.relays.get_mut(&link)) {
            (Line::Ack { service: "", .. } | Line::Order { service: "", .. }, _) => {
                return Err("a malformed line: it names no service".into());
            }
            (Line::Ack { service, seq }, Some(_)) => {
                let service =
                    self.outside.find(service).ok_or("a malformed ack line: no such service was sent")?;
                self.on_ack(service, seq)?;
            }
            (Line::Services(names), Some(Relay { reaches: Some(reaches), .. })) => {
                *reaches = self
                    .outside
                    .all()
                    .filter(|service| names.contains(&self.outside.name(*service)))
                    .collect();
                self.on_links_changed();
            }
            (Line::Order { service, device, order }, None) => {
                self.on_order(self.outside.find(service), device, order)
            }
            (Line::Wake { device }, None) => self.tasks.push_back(Task::Wake(device.device())),
            _ => {}
        }
        Ok(())
    }

    fn give(&mut self, link: LinkId, out: &mut Vec<u8>) -> Result<(), String> {
        let Some(relay) = self.relays.get_mut(&link) else {
            return self.routers.get_mut(&link).map_or(Ok(()), |roster| roster.write(out));
        };
        for service in relay.withdrawn.drain(..) {
            Line::Withdraw { service: self.outside.name(service) }.write(out);
        }
        for (service, Service { spool, .. }) in self.outside.all().zip(&mut self.services) {
            spool.write(self.outside.name(service), link, out);
        }
        Ok(())
    }

    fn has_room(&self, link: LinkId) -> bool {
        let takes = |Service { orders, .. }: &Service| {
            orders.is_shedding || orders.bytes < self.outside.spool_bytes()
        };
        self.relays.contains_key(&link)
            || self.tasks.len() <= 16 * TASKS_AHEAD && self.services.iter().all(takes)
    }

    fn stalled(&mut self) {
        if self.is_paused || self.has_predecessor {
            return;
        }
        for (service, Service { orders, .. }) in self.outside.all().zip(&mut self.services) {
            if orders.bytes >= self.outside.spool_bytes() && !std::mem::replace(&mut orders.is_shedding, true)
            {
                tracing::warn!(
                    "dropping messages from {}: channel.spool of them wait for a relay to take their reports",
                    self.outside.name(service)
                );
            }
        }
    }

    fn leave(&mut self, link: LinkId) {
        self.relays.remove(&link);
        self.routers.remove(&link);
        self.on_links_changed();
    }
}
