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
mod shim; // SHIM
#[cfg(any(test, fuzzing))]
pub mod simulated;
#[cfg(test)]
mod tests;
mod tickets;
mod unbuffered;

pub use client_auth::{Chain, ClientAuthorities};
pub use compact::Peer; // SHIM
#[cfg(any(test, fuzzing))] // SHIM
pub use compact::PeerState;
pub use compact::Records;
#[cfg(any(test, fuzzing))]
use compact::SessionError;
pub use configs::{Certificate, identity_named};
pub use explain::{UNKNOWN_AUTHORITY, WRONG_NAME, cause};
pub use files::{File, read_ca_certificates};
pub use identity::Identity;
pub use session::{Saved, Session};
pub use setup_error::SetupError;
pub use shim::{client_config, device_config, identity, read_authority, server_config}; // SHIM
pub use tickets::Tickets;
