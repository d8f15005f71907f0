//! Nodes that share a Redis. GCM's and the monitors' parts are with their other tests.

mod copy;
mod delivery;
mod failover;
mod outage;
mod start;
