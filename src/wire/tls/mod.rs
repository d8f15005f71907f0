//! TLS. rustls does every handshake, and a signed-in device then keeps only its keys.

mod client_auth;
mod compact;
mod configs;
mod der;
mod explain;
mod files;
mod hello;
mod identity;
mod key_exchange;
mod session;
mod setup_error;
#[cfg(any(test, fuzzing))]
pub mod simulated;
#[cfg(test)]
mod tests;
mod tickets;
mod unbuffered;

pub use client_auth::{Chain, ClientAuthorities};
pub use compact::PeerState;
pub use compact::Records;
#[cfg(any(test, fuzzing))]
use compact::SessionError;
pub use configs::{Certificate, client_config, device_config, identity, identity_named, server_config};
pub use explain::{UNKNOWN_AUTHORITY, WRONG_NAME, cause};
pub use files::{File, read_ca_certificates};
pub use identity::Identity;
pub use session::{Saved, Session};
pub use setup_error::SetupError;
pub use tickets::Tickets;
