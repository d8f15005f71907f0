//! A connection's HTTP phase, which is its first. It lasts until a close, a WebSocket upgrade or a long poll.

pub mod client_address;
pub mod proxy_protocol;
pub mod requests;
pub mod responses;
