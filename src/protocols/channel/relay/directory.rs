//! Which node each device is on, and the orders for devices that are on none.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use crate::model::Tick;
use crate::protocols::channel::line::Order;
use crate::protocols::channel::{ChannelId, LinkId};

/// A node's word that a device has connected can be overtaken by a service's answer to that device, which
/// comes by other links. So an order for an unknown device waits until this many ticks have begun.
const GRACE_TICKS: u32 = 2;

/// An order, and the service that gave it.
pub type Addressed = (Arc<str>, Order);

#[derive(Default)]
pub struct Directory {
    /// A list for each node, since a device that has moved is on two until the first one notices. With each
    /// is when that node last heard from it, in ticks, and a count that settles a tie.
    nodes: BTreeMap<LinkId, HashMap<ChannelId, (i32, u32)>>,
    connections: u32,
    unplaced: HashMap<ChannelId, (Tick, Vec<Addressed>)>,
    deadlines: VecDeque<(Tick, ChannelId)>,
    pub unplaced_bytes: usize,
}

impl Directory {
    pub fn devices(&self) -> usize {
        self.nodes.values().map(HashMap::len).sum()
    }

    pub fn find(&self, device: ChannelId) -> Option<LinkId> {
        let places = self.nodes.iter().filter_map(|(link, devices)| Some((devices.get(&device)?, *link)));
        places.max().map(|(_, link)| link)
    }

    /// Returns the orders that were waiting for it.
    pub fn connect(
        &mut self,
        node: LinkId,
        device: ChannelId,
        idle_seconds: u32,
        now: Tick,
    ) -> Vec<Addressed> {
        let idle = Tick::containing(Duration::from_secs(idle_seconds.into()));
        self.connections = self.connections.wrapping_add(1);
        let heard_at = (now.0 as i32).saturating_sub_unsigned(idle.0);
        self.nodes.entry(node).or_default().insert(device, (heard_at, self.connections));
        self.take(device)
    }

    pub fn disconnect(&mut self, node: LinkId, device: ChannelId) {
        self.nodes.entry(node).and_modify(|devices| _ = devices.remove(&device));
    }

    pub fn remove(&mut self, node: LinkId) {
        self.nodes.remove(&node);
    }

    pub fn hold(&mut self, device: ChannelId, order: Addressed, now: Tick) {
        self.unplaced_bytes += order.1.cost();
        let due = Tick(now.0 + GRACE_TICKS);
        let (_, orders) = self.unplaced.entry(device).or_insert_with(|| {
            self.deadlines.push_back((due, device));
            (due, Vec::new())
        });
        orders.push(order);
    }

    /// The next device that has not turned up in time, with its orders.
    pub fn poll_absent(&mut self, now: Tick) -> Option<(ChannelId, Vec<Addressed>)> {
        while let Some((due, device)) = self.deadlines.pop_front_if(|(due, _)| *due <= now) {
            if self.unplaced.get(&device).is_some_and(|(current, _)| *current == due) {
                return Some((device, self.take(device)));
            }
        }
        None
    }

    fn take(&mut self, device: ChannelId) -> Vec<Addressed> {
        let (_, orders) = self.unplaced.remove(&device).unwrap_or_default();
        self.unplaced_bytes -= orders.iter().map(|(_, order)| order.cost()).sum::<usize>();
        orders
    }
}
