//! Nodes that share a Redis. GCM's and the monitors' parts are with their other tests.

mod copy;
mod delivery;
mod outage;
mod start;
