//! Records which node each device is on, and holds the commands for devices that are on none.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use crate::model::Tick;
use crate::protocols::channel::line::Command;
use crate::protocols::channel::{ChannelId, LinkId};

/// A node's notice that a device has connected can be overtaken by a service's answer to that device, which comes
/// by other links. So a command for an unknown device is held until this many ticks have begun.
const GRACE_TICKS: u32 = 2;

/// A command, and the name of the service that sent it.
pub type ServiceCommand = (Arc<str>, Command);

#[derive(Default)]
pub struct Directory {
    /// Each node's devices. A device that has moved is on two nodes until the first one notices. So each entry has
    /// the tick of the device's last traffic there, and a serial number to break ties.
    nodes: BTreeMap<LinkId, HashMap<ChannelId, (i32, u32)>>,
    connections: u32,
    held: HashMap<ChannelId, (Tick, Vec<ServiceCommand>)>,
    deadlines: VecDeque<(Tick, ChannelId)>,
    pub held_bytes: usize,
}

impl Directory {
    pub fn devices(&self) -> usize {
        self.nodes.values().map(HashMap::len).sum()
    }

    pub fn find(&self, device: ChannelId) -> Option<LinkId> {
        let candidates = self.nodes.iter().filter_map(|(link, devices)| Some((devices.get(&device)?, *link)));
        candidates.max().map(|(_, link)| link)
    }

    /// Records that a device is on `node`, and returns the commands that were held for it.
    pub fn connect(
        &mut self,
        node: LinkId,
        device: ChannelId,
        idle_seconds: u32,
        now: Tick,
    ) -> Vec<ServiceCommand> {
        let idle = Tick::containing(Duration::from_secs(idle_seconds.into()));
        self.connections = self.connections.wrapping_add(1);
        let last_traffic_at = (now.0 as i32).saturating_sub_unsigned(idle.0);
        self.nodes.entry(node).or_default().insert(device, (last_traffic_at, self.connections));
        self.release(device)
    }

    pub fn disconnect(&mut self, node: LinkId, device: ChannelId) {
        if let Some(devices) = self.nodes.get_mut(&node) {
            devices.remove(&device);
        }
    }

    pub fn remove(&mut self, node: LinkId) {
        self.nodes.remove(&node);
    }

    pub fn hold(&mut self, device: ChannelId, command: ServiceCommand, now: Tick) {
        self.held_bytes += command.1.cost();
        let due = Tick(now.0 + GRACE_TICKS);
        let (_, commands) = self.held.entry(device).or_insert_with(|| {
            self.deadlines.push_back((due, device));
            (due, Vec::new())
        });
        commands.push(command);
    }

    /// Returns the next device that has not connected in time, with its commands.
    pub fn poll_absent(&mut self, now: Tick) -> Option<(ChannelId, Vec<ServiceCommand>)> {
        while let Some((due, device)) = self.deadlines.pop_front_if(|(due, _)| *due <= now) {
            if self.held.get(&device).is_some_and(|(current, _)| *current == due) {
                return Some((device, self.release(device)));
            }
        }
        None
    }

    fn release(&mut self, device: ChannelId) -> Vec<ServiceCommand> {
        let (_, commands) = self.held.remove(&device).unwrap_or_default();
        self.held_bytes -= commands.iter().map(|(_, command)| command.cost()).sum::<usize>();
        commands
    }
}
