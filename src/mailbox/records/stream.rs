//! The records that describe a stream.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::mailbox::cluster::NodeId;
use crate::model::{Position, Stream};

/// A stream's bounds and totals.
#[derive(Debug, Deserialize, Serialize)]
pub struct Extent {
    pub stream: Stream,
    /// The position of the oldest item, so that a scan skips the tombstones before it.
    pub start: Position,
    /// Where the next item will go.
    pub end: Position,
    pub items: u64,
    /// Items before this have been trimmed, and only wait to be removed.
    pub floor: Position,
    pub bytes: u64,
    /// How many events a monitor has lost to its size and age limits.
    pub dropped: u64,
    /// Where a full stream is next searched for expired items.
    pub searched: Position,
}

/// Which node of a cluster has read each of a stream's items.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Claims {
    /// No item from here on has been read.
    pub frontier: Position,
    pub held: BTreeMap<NodeId, BTreeSet<Position>>,
    /// Items before the frontier that no node holds.
    pub released: BTreeSet<Position>,
}
