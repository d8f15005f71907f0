//! Monitors' sockets and tasks. The store records their events, and each is read here by one task at most.

mod caller;
mod consumer;
mod entry;
mod greeting;
mod reader;
mod register;
mod reload;
mod routes;

pub use greeting::listen;
pub use register::Monitors;
pub use routes::routes;
