//! `rouse relay`: the Inbound Relay and Outbound Router of any number of nodes.
//!
//! A relay never has the only copy of an event. A node keeps each one until the relay's ack, which follows the
//! service's, so whatever a relay holds when it dies is sent again.

mod backlog;
mod directory;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use self::backlog::{Backlog, Source};
use self::directory::{Directory, ServiceCommand};
use super::line::{Command, Hello, Line, Role, ServiceEvent};
use super::{ChannelId, Endpoint, LinkError, LinkId, WRITE_BYTES};
use crate::config::{Channel, SERVICES_MAX, Settings};
use crate::metrics::{Counters, Outcome};
use crate::model::Tick;

/// A service's link is not read while this much of its commands waits for one node, or this much is held for
/// unknown devices.
const COMMAND_BYTES_AHEAD: usize = 8 << 20;

/// The limit on the services of all nodes together.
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
    /// The service's name, which is empty on a node's link.
    service: Arc<str>,
    hints: bool,
    unsent: Vec<u8>,
    /// On a node's link, each service's commands in chunks of whole lines. The services take turns.
    commands: BTreeMap<Arc<str>, VecDeque<Vec<u8>>>,
    /// Whether the set of reachable services has changed since the peer was last sent it.
    are_services_stale: bool,
}

impl Relay {
    pub fn new(settings: Arc<Settings>, counters: Arc<Counters>) -> Self {
        let (now, links, services, directory) = Default::default();
        Self { settings, counters, now, links, services, directory }
    }

    /// Adds a link, given its first line. After an error the link must be closed.
    pub fn join(&mut self, link: LinkId, hello: &Hello) -> Result<(), LinkError> {
        let token = &self.settings.channel.token;
        if !token.is_empty() && !token.matches(hello.token) {
            return Err(LinkError::WrongToken);
        }
        let role = hello.role.ok_or(LinkError::NoRole)?;
        let service = Arc::<str>::from(if role == Role::Service { hello.service } else { "" });
        if role == Role::Service {
            self.backlog(&service)?.attach(link);
            self.on_services_changed();
        }
        let mut unsent = Vec::new();
        Line::Hello(Hello { hints: hello.hints, ..Hello::default() }).write(&mut unsent);
        self.links.insert(
            link,
            Link {
                role,
                service,
                hints: hello.hints,
                unsent,
                commands: BTreeMap::new(),
                are_services_stale: true,
            },
        );
        Ok(())
    }

    /// Call this every tick. It reports the devices that have not connected in time, and returns whether there were
    /// any.
    pub fn set_time(&mut self, now: Tick) -> bool {
        self.now = now;
        let mut has_changed = false;
        while let Some((device, commands)) = self.directory.poll_absent(now) {
            has_changed = true;
            let mut needs_wakeup = false;
            for (service, command) in commands {
                if let (Command::Deliver { id, .. }, Ok(backlog)) = (command, self.backlog(&service)) {
                    backlog.push(None, ServiceEvent::Report { device, id, is_delivered: false });
                    self.counters.messages(Outcome::NotConnected).add(1);
                    needs_wakeup = true;
                }
            }
            if needs_wakeup {
                self.send_wake(device);
            }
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
        has_changed
    }

    /// Asks every node to wake a device, since only the node that put it to sleep knows of it.
    fn send_wake(&mut self, device: ChannelId) {
        for link in self.links.values_mut() {
            if link.role == Role::Outbound && link.hints && link.unsent.len() < COMMAND_BYTES_AHEAD {
                Line::Wake { device }.write(&mut link.unsent);
            }
        }
    }

    /// Returns a service's backlog, which is created if the service is new.
    fn backlog(&mut self, service: &str) -> Result<&mut Backlog, LinkError> {
        if !self.services.contains_key(service) {
            Channel::check_service(service).map_err(|error| LinkError::ServiceName(error.into()))?;
            self.services.retain(|_, backlog| backlog.is_reachable() || !backlog.is_empty());
            if self.services.len() >= BACKLOGS_MAX {
                return Err(LinkError::TooManyServices(BACKLOGS_MAX));
            }
            self.services.insert(service.into(), Backlog::default());
        }
        self.services.get_mut(service).ok_or(LinkError::NoService)
    }

    fn on_event(&mut self, service: &str, source: Source, event: ServiceEvent) -> Result<(), LinkError> {
        if let ServiceEvent::Message { .. } = event {
            self.counters.messages(Outcome::Relayed).add(1);
        }
        if self.backlog(service)?.push(source, event) > self.settings.relay.backlog.bytes() {
            return Err(LinkError::EventsOverBacklog { service: service.into() });
        }
        Ok(())
    }

    fn on_ack(&mut self, link: LinkId, service: &str, seq: u64) -> Result<(), LinkError> {
        for (node, seq) in self.backlog(service)?.acknowledge(link, seq)? {
            if let Some(node) = self.links.get_mut(&node) {
                Line::Ack { service, seq }.write(&mut node.unsent);
            }
        }
        Ok(())
    }

    fn on_command(&mut self, device: ChannelId, command: ServiceCommand) -> Result<(), LinkError> {
        let limit = self.settings.relay.backlog.bytes();
        if self.backlog(&command.0)?.own_report_bytes() > limit {
            return Err(LinkError::ReportsOverBacklog);
        }
        // A node would close its link at such a line, and lose other services' commands with it.
        if command.1.exceeds(self.settings.limits.link_line.bytes(), &command.0) {
            return Err(LinkError::Oversized);
        }
        match self.directory.find(device) {
            Some(node) => self.forward(node, device, &command),
            None => self.directory.hold(device, command, self.now),
        }
        Ok(())
    }

    fn forward(&mut self, node: LinkId, device: ChannelId, (service, command): &ServiceCommand) {
        self.counters.messages(Outcome::Forwarded).add(matches!(command, Command::Deliver { .. }).into());
        let Some(node) = self.links.get_mut(&node) else { return };
        let chunks = node.commands.entry(service.clone()).or_default();
        let mut chunk = chunks.pop_back_if(|chunk| chunk.len() < WRITE_BYTES).unwrap_or_default();
        command.write(service, device, &mut chunk);
        chunks.push_back(chunk);
    }

    fn on_connected(&mut self, node: LinkId, devices: Vec<ChannelId>, idle: Vec<u32>) {
        for (device, idle) in devices.into_iter().zip(idle.into_iter().chain(std::iter::repeat(0))) {
            for command in self.directory.connect(node, device, idle, self.now) {
                self.forward(node, device, &command);
            }
        }
    }

    fn on_services_changed(&mut self) {
        for link in self.links.values_mut() {
            link.are_services_stale = true;
        }
    }
}

impl Endpoint for Relay {
    fn handle_line(&mut self, link: LinkId, line: Line) -> Result<(), LinkError> {
        let Some(Link { role, service: own_service, .. }) = self.links.get(&link) else { return Ok(()) };
        let own_service = own_service.clone();
        match (role, line) {
            (Role::Inbound, Line::Event { service, seq, event }) => {
                self.on_event(service, Some((link, seq)), event)?
            }
            (Role::Inbound, Line::Withdraw { service }) => self.backlog(service)?.withdraw(link),
            (Role::Outbound, Line::Presence { devices, idle, is_connected: true }) => {
                self.on_connected(link, devices, idle)
            }
            (Role::Outbound, Line::Presence { devices, .. }) => {
                for device in devices {
                    self.directory.disconnect(link, device);
                }
            }
            (Role::Service, Line::Ack { service, .. } | Line::Command { service, .. })
                if !service.is_empty() && service != &*own_service =>
            {
                return Err(LinkError::OtherService);
            }
            (Role::Service, Line::Ack { seq, .. }) => self.on_ack(link, &own_service, seq)?,
            (Role::Service, Line::Command { device, command, .. }) => {
                self.on_command(device, (own_service, command))?
            }
            _ => {}
        }
        Ok(())
    }

    fn write_lines(&mut self, id: LinkId, out: &mut Vec<u8>) -> Result<(), LinkError> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        out.append(&mut std::mem::take(&mut link.unsent));
        link.commands.retain(|_, chunks| {
            out.append(&mut chunks.pop_front().unwrap_or_default());
            !chunks.is_empty()
        });
        if std::mem::take(&mut link.are_services_stale) && link.role == Role::Inbound && link.hints {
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
            |node: &Link| node.commands.get(service).into_iter().flatten().map(Vec::len).sum::<usize>();
        self.directory.held_bytes < COMMAND_BYTES_AHEAD
            && self.links.values().all(|node| waiting(node) < COMMAND_BYTES_AHEAD)
    }

    /// A node that has stopped reading is closed by the kernel, after `channel.link_timeout`.
    fn on_stall(&mut self) {}

    fn leave(&mut self, link: LinkId) {
        self.directory.remove(link);
        for backlog in self.services.values_mut() {
            backlog.withdraw(link);
            backlog.detach(link);
        }
        if self.links.remove(&link).is_some_and(|link| link.role == Role::Service) {
            self.on_services_changed();
        }
    }
}
