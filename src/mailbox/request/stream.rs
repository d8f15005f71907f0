//! The parts of requests and answers that concern streams and monitors.

use serde::{Deserialize, Serialize};

use crate::model::{Filter, Item, Position};

/// How a node changes its claim on a monitor's consumer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MonitorClaim {
    /// Takes the monitor, even from another node.
    Take,
    /// Refused as `Refusal::Replaced` while another live node has the consumer.
    TakeIfFree,
    /// Gives the monitor up. Refused like `TakeIfFree`.
    Release,
}

/// Which node has a monitor's consumer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConsumerLocation {
    Nowhere,
    Here,
    Elsewhere,
}

/// Which events the store appends to a monitor's stream, and when.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Watch {
    pub filter: Filter,
    /// If false, the stream is emptied whenever the watch is set, and whenever a consumer connects or leaves.
    pub records_without_consumer: bool,
}

/// The state of a stream.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// Where the stream's next item will go.
    pub end: Position,
    pub waiting: u64,
    /// How many events a monitor has lost to its size and age limits.
    pub dropped: u64,
    pub consumer: ConsumerLocation,
}

/// Some of a stream's unexpired items, oldest first.
#[derive(Debug, Default)]
pub struct ItemPage {
    pub items: Vec<(Position, Item)>,
    /// Where the next page starts.
    pub next: Position,
    pub more: bool,
}
