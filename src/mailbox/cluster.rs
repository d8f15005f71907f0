//! What the rules know of the nodes that share a store. A store with one user has none of this.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::Timestamp;

/// Names one run of one node. Later runs have greater ids.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub u64);

impl NodeId {
    const RANDOM_BITS: u32 = 20;

    /// A node that has always been dead, so that any other takes over what it is given.
    pub const NOBODY: Self = Self(0);

    pub fn new(started_at: Timestamp, random: u32) -> Self {
        Self(started_at.0 << Self::RANDOM_BITS | u64::from(random >> (u32::BITS - Self::RANDOM_BITS)))
    }

    fn started_at(self) -> Timestamp {
        Timestamp(self.0 >> Self::RANDOM_BITS)
    }
}

/// The nodes, as one of them last saw their leases.
#[derive(Clone, Debug, Default)]
pub struct Membership {
    pub own: NodeId,
    /// Sets this node's local records apart from others'. It stays the same from run to run.
    pub scope: [u8; 8],
    /// Those with a lease, each with its name.
    pub living: BTreeMap<NodeId, String>,
    /// Those whose lease has ended lately.
    pub expired: Vec<NodeId>,
    /// A node that started since may only have yet to take its lease.
    pub complete_before: Timestamp,
}

impl Membership {
    pub fn is_dead(&self, node: NodeId) -> bool {
        node != self.own
            && !self.living.contains_key(&node)
            && (node.started_at() < self.complete_before || self.expired.contains(&node))
    }
}

/// The node that each attended monitor's consumer is on.
pub type Attendants = BTreeMap<u32, NodeId>;

#[derive(Clone, Copy)]
pub struct Cluster<'a> {
    pub nodes: &'a Membership,
    pub attendants: &'a Attendants,
}

/// The place of an effect in its outbox. Later effects have greater ones.
pub type Serial = (u64, u64);
