//! Translates each protocol to and from requests to the store.
//!
//! Protocol code has no socket and no clock. It is handed a frame or an HTTP request with the time, writes
//! what it can answer at once, and returns what should happen next. When it needs the store it returns a
//! continuation, and is called again with that and the store's reply.
//!
//! A protocol for devices is a *service*: a folder that implements `protocol::Protocol`, and a row in `services.rs`.

// The parts that every protocol builds on.
pub mod access;
mod close;
mod credential;
mod dialect;
mod frames;
mod hex_id;
mod lookup;
pub mod poll;
mod protocol;
mod sign_in;
mod site;
mod status;
mod step;
pub mod trace;
mod wake_address;

// The services, and their table.
pub mod gcm;
mod notify;
mod services;
mod webpush;

// Dispatch of a shard's frames and requests to the services.
pub mod channel_client;
mod device;
mod dialect_label;
pub mod health;
mod routes;

// The protocols of the links.
pub mod channel;
pub mod monitor;
pub mod udp_push;
pub mod wakeup_proxy;

pub use credential::credential_label;
pub use device::{Peer, write_mail};
pub use dialect::Dialect;
pub use dialect_label::DialectLabel;
pub use frames::Frames;
pub use lookup::LookupKey;
pub use routes::{exclude, refuse};
pub use services::{Awaiting, Handling, Opening, Pending, Protocols, Service, SignIn, Step, look_up};
pub use site::Site;
