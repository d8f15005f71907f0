//! Nodes that share a Redis. GCM's and the monitors' parts are with their other tests.

mod clock;
mod copy;
mod delivery;
mod failover;
mod loss;
mod outage;
mod secrets;
mod start;
