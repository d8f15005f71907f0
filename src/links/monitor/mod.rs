//! Monitors' sockets and tasks. The store records each monitor's events, and at most one task here reads and sends
//! them.

mod consumer;
mod context;
mod entry;
mod http_sender;
mod listen;
mod reader;
mod registry;
mod reload;
mod routes;

pub use listen::listen;
pub use registry::Monitors;
pub use routes::routes;
