//! What the rules know about the nodes that share a store. An embedded store uses none of this.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::Timestamp;

/// Identifies one run of one node. Later runs have greater ids.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub u64);

impl NodeId {
    const RANDOM_BITS: u32 = 20;

    /// A node that always counts as dead, so that any live node takes over the work assigned to it.
    pub const NOBODY: Self = Self(0);

    pub fn new(started_at: Timestamp, random: u32) -> Self {
        Self(started_at.0 << Self::RANDOM_BITS | u64::from(random >> (u32::BITS - Self::RANDOM_BITS)))
    }

    fn started_at(self) -> Timestamp {
        Timestamp(self.0 >> Self::RANDOM_BITS)
    }
}

/// One node's view of the cluster, from its last reading of the leases.
#[derive(Clone, Debug, Default)]
pub struct Membership {
    pub own: NodeId,
    /// Separates this node's local records from other nodes'. It stays the same across restarts.
    pub scope: [u8; 8],
    /// The nodes that hold a lease, with their names.
    pub living: BTreeMap<NodeId, String>,
    /// The nodes whose lease has expired recently.
    pub expired: Vec<NodeId>,
    /// `living` is complete for nodes that started before this time. A newer node may not have taken its lease yet.
    pub complete_before: Timestamp,
}

impl Membership {
    pub fn is_dead(&self, node: NodeId) -> bool {
        node != self.own
            && !self.living.contains_key(&node)
            && (node.started_at() < self.complete_before || self.expired.contains(&node))
    }
}

/// For each monitor that has a consumer, the node that the consumer is connected to.
pub type ConsumerNodes = BTreeMap<u32, NodeId>;

#[derive(Clone, Copy)]
pub struct Cluster<'a> {
    pub nodes: &'a Membership,
    pub consumer_nodes: &'a ConsumerNodes,
}

/// An effect's sequence number in its outbox.
pub type Serial = (u64, u64);
