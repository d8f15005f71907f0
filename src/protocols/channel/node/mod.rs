//! A node's end of its links. It spools devices' events for the Inbound Relays, and passes the Outbound Routers'
//! commands to the shards.

mod presence_sync;
mod spool;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use self::presence_sync::PresenceSync;
use self::spool::{CommandQueue, Spool, Spooled};
use super::line::{Command, Line, Role, ServiceEvent};
use super::{ChannelId, Downward, Endpoint, LinkError, LinkId, Outside, OutsideId, Receipt, Upward};
use crate::metrics::{Counters, Outcome};
use crate::model::{DeviceId, Layout};

/// No more commands are started while this many tasks are waiting.
const TASKS_AHEAD: usize = 256;

/// Work that the hub hands to a shard or to the store.
pub enum Task {
    ToShard(usize, Downward),
    Wake(DeviceId),
}

pub struct Hub {
    outside: Arc<Outside>,
    counters: Arc<Counters>,
    layout: Layout,
    services: Vec<Service>,
    relays: BTreeMap<LinkId, Relay>,
    routers: BTreeMap<LinkId, PresenceSync>,
    tasks: VecDeque<Task>,
    /// The size of all spools together.
    spooled_bytes: usize,
    /// While paused for a handover, the hub lists no devices and starts no commands.
    is_paused: bool,
    /// Whether the previous process still runs. It may pass on commands that are older than those from this
    /// process's links.
    has_predecessor: bool,
}

#[derive(Default)]
struct Service {
    spool: Spool,
    commands: CommandQueue,
    /// The size of the spooled reports. They have their own limit, so that devices' messages cannot crowd them out.
    report_bytes: usize,
}

struct Relay {
    /// The services that the relay says it can reach. `None` for a relay that gives no hints, which is assumed to
    /// reach all.
    reachable: Option<Vec<OutsideId>>,
    /// The services for which the relay has yet to be sent `withdraw`.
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

    /// Adds a link whose peer has answered the hello.
    pub fn join(&mut self, link: LinkId, role: Role, hints: bool) {
        if role == Role::Inbound {
            self.relays.insert(link, Relay { reachable: hints.then(Vec::new), withdrawn: Vec::new() });
        } else {
            self.routers.insert(link, PresenceSync::new(hints));
        }
        self.on_links_changed();
    }

    /// Returns a role for which the node has no link, if there is one.
    pub fn missing_peer(&self) -> Option<Role> {
        if self.relays.is_empty() {
            Some(Role::Inbound)
        } else if self.routers.is_empty() {
            Some(Role::Outbound)
        } else {
            None
        }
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
        self.routers.values().all(|presence| presence.is_listed(self.layout.shards()))
    }

    /// Removes every spooled event and queued command, and returns them as lines for the next process to
    /// [`Self::inherit`].
    pub fn hand_over(&mut self) -> Vec<Vec<u8>> {
        let mut lines = Vec::new();
        let mut add = |write: &dyn Fn(&mut Vec<u8>)| {
            let mut line = Vec::new();
            write(&mut line);
            lines.push(line);
        };
        for (service, Service { spool, commands, .. }) in self.outside.all().zip(&mut self.services) {
            let name = self.outside.name(service);
            for (Spooled { event, .. }, seq) in spool.take_all().into_iter().zip(1..) {
                add(&|line| event.write(name, seq, line));
            }
            while let Some((device, command)) = commands.pop(self.outside.spool_bytes()) {
                add(&|line| command.write(name, device, line));
            }
        }
        self.set_spooled(0);
        lines
    }

    /// Takes a line from the previous process. One for a service that is not in the settings is dropped and
    /// counted.
    pub fn inherit(&mut self, line: Line) {
        match line {
            Line::Event { service, event, .. } if let Some(service) = self.outside.find(service) => {
                match event {
                    ServiceEvent::Report { .. } => self.service(service).report_bytes += event.cost(),
                    _ => self.outside.force_room(service, &event),
                }
                self.spool(service, Spooled { event, connection: None });
            }
            Line::Command { service, device, command } if let Some(service) = self.outside.find(service) => {
                self.service(service).commands.inherit(device, command)
            }
            _ => self.count(Outcome::Dropped),
        }
    }

    fn spool(&mut self, service: OutsideId, line: Spooled) {
        self.set_spooled(self.spooled_bytes + line.event.cost());
        self.service(service).spool.push(line);
    }

    /// Handles a message from a shard.
    pub fn handle(&mut self, upward: Upward) {
        match upward {
            Upward::Presence { device, shard, slot, is_connected } => {
                for presence in self.routers.values_mut() {
                    presence.on_change((shard, slot), device, is_connected);
                }
            }
            Upward::Listed { router, devices, next } => {
                if let Some(presence) = self.routers.get_mut(&router) {
                    presence.on_listed(&devices, next);
                }
            }
            Upward::Event { service, event, connection } => {
                match &event {
                    ServiceEvent::Report { device, is_delivered, .. } => {
                        self.service(service).report_bytes += event.cost();
                        self.count(if *is_delivered { Outcome::Forwarded } else { Outcome::NotConnected });
                        if !is_delivered {
                            self.tasks.push_back(Task::Wake(device.device()));
                        }
                    }
                    ServiceEvent::Message { .. } => self.count(Outcome::Relayed),
                    ServiceEvent::DeviceChange { .. } => {}
                }
                self.spool(service, Spooled { event, connection });
            }
        }
    }

    /// Returns the next task. No command is started while there is no relay to carry its report.
    pub fn poll_task(&mut self) -> Option<Task> {
        if self.tasks.is_empty() && !self.is_paused {
            for (router, presence) in &mut self.routers {
                if let Some((shard, from)) = presence.poll_list_request(self.layout.shards()) {
                    self.tasks.push_back(Task::ToShard(shard, Downward::List { router: *router, from }));
                }
            }
            while !self.relays.is_empty() && self.tasks.len() < TASKS_AHEAD && self.start_commands() {}
        }
        self.tasks.pop_front()
    }

    /// Starts one command for each service that may start one. Returns whether any was started.
    fn start_commands(&mut self) -> bool {
        let (before, outside, has_predecessor) =
            (self.tasks.len(), self.outside.clone(), self.has_predecessor);
        for service in outside.all() {
            let Service { commands, report_bytes, .. } = self.service(service);
            if *report_bytes < outside.spool_bytes()
                && (commands.has_inherited() || !has_predecessor)
                && let Some((device, command)) = commands.pop(outside.spool_bytes())
            {
                let downward = match command {
                    Command::Deliver { id, body } => {
                        Downward::Deliver { receipt: Receipt { service, device, id }, body }
                    }
                    Command::DeviceChanged => Downward::Changed { service, device },
                };
                self.send_to_home_shard(device, downward);
            }
        }
        self.tasks.len() > before
    }

    fn on_ack(&mut self, service: OutsideId, seq: u64) -> Result<(), LinkError> {
        let lines = self.service(service).spool.acknowledge(seq);
        for Spooled { event, connection } in lines.ok_or(LinkError::AckOfUnsentLine)? {
            self.set_spooled(self.spooled_bytes - event.cost());
            match event {
                ServiceEvent::Report { .. } => self.service(service).report_bytes -= event.cost(),
                _ => self.outside.return_room(service, &event),
            }
            match (event, connection) {
                (ServiceEvent::DeviceChange { new, .. }, _) => {
                    self.send_to_home_shard(new, Downward::Relayed { service, device: new, connection })
                }
                (ServiceEvent::Message { device, id, .. }, Some(connection)) => {
                    self.send_to_home_shard(device, Downward::Acknowledged { service, id, connection })
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn on_command(&mut self, service: Option<OutsideId>, device: ChannelId, command: Command) {
        match service.map(|service| &mut self.service(service).commands) {
            Some(commands) if !commands.is_shedding => commands.push(device, command),
            _ => self.count(Outcome::Dropped),
        }
    }

    /// Assigns each service a relay that can reach it. A service keeps its relay for as long as that is true.
    fn on_links_changed(&mut self) {
        for (service, Service { spool, .. }) in self.outside.all().zip(&mut self.services) {
            let can_reach = |relay: &Relay| relay.reachable.as_ref().is_none_or(|all| all.contains(&service));
            match spool.relay().and_then(|link| self.relays.get_mut(&link)) {
                Some(relay) if can_reach(relay) => continue,
                Some(relay) if !relay.withdrawn.contains(&service) => relay.withdrawn.push(service),
                _ => {}
            }
            let candidates: Vec<_> = self.relays.iter().filter(|(_, relay)| can_reach(relay)).collect();
            spool.switch_to(fastrand::choice(candidates).map(|(link, _)| *link));
            self.outside.set_reachable(service, spool.relay().is_some());
        }
        self.counters.links[Role::Inbound as usize].set(self.relays.len());
        self.counters.links[Role::Outbound as usize].set(self.routers.len());
    }

    fn service(&mut self, service: OutsideId) -> &mut Service {
        &mut self.services[usize::from(service.0)]
    }

    fn send_to_home_shard(&mut self, device: ChannelId, downward: Downward) {
        self.tasks.push_back(Task::ToShard(self.layout.home(device.device()), downward));
    }

    fn count(&self, outcome: Outcome) {
        self.counters.messages(outcome).add(1);
    }

    fn set_spooled(&mut self, bytes: usize) {
        self.spooled_bytes = bytes;
        self.counters.spooled_bytes.set(bytes);
    }
}

impl Endpoint for Hub {
    fn handle_line(&mut self, link: LinkId, line: Line) -> Result<(), LinkError> {
        match (line, self.relays.get_mut(&link)) {
            (Line::Ack { service: "", .. } | Line::Command { service: "", .. }, _) => {
                return Err(LinkError::NoService);
            }
            (Line::Ack { service, seq }, Some(_)) => {
                let service = self.outside.find(service).ok_or(LinkError::AckOfUnknownService)?;
                self.on_ack(service, seq)?;
            }
            (Line::Services(names), Some(Relay { reachable: Some(reachable), .. })) => {
                *reachable = self
                    .outside
                    .all()
                    .filter(|service| names.contains(&self.outside.name(*service)))
                    .collect();
                self.on_links_changed();
            }
            (Line::Command { service, device, command }, None) => {
                self.on_command(self.outside.find(service), device, command)
            }
            (Line::Wake { device }, None) => self.tasks.push_back(Task::Wake(device.device())),
            _ => {}
        }
        Ok(())
    }

    fn write_lines(&mut self, link: LinkId, out: &mut Vec<u8>) -> Result<(), LinkError> {
        let Some(relay) = self.relays.get_mut(&link) else {
            return self.routers.get_mut(&link).map_or(Ok(()), |presence| presence.write(out));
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
        let accepts_commands = |Service { commands, .. }: &Service| {
            commands.is_shedding || commands.bytes < self.outside.spool_bytes()
        };
        self.relays.contains_key(&link)
            || self.tasks.len() <= 16 * TASKS_AHEAD && self.services.iter().all(accepts_commands)
    }

    fn on_stall(&mut self) {
        if self.is_paused || self.has_predecessor {
            return;
        }
        for (service, Service { commands, .. }) in self.outside.all().zip(&mut self.services) {
            if commands.bytes >= self.outside.spool_bytes()
                && !std::mem::replace(&mut commands.is_shedding, true)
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
