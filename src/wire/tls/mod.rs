//! TLS. rustls does every handshake, and a signed-in device then keeps only its keys.

mod certificates;
mod clients;
mod compact;
mod der;
mod errors;
mod files;
mod hello;
mod identity;
mod key_exchange;
mod session;
#[cfg(any(test, fuzzing))]
pub mod simulated;
#[cfg(test)]
mod tests;
mod tickets;
mod unbuffered;

pub use certificates::{
    Certificate, client_config, device_config, identity, identity_named, read_authority, server_config,
};
pub use clients::{Chain, ClientAuthorities};
#[cfg(any(test, fuzzing))]
use compact::Broken;
pub use compact::{Peer, Records};
pub use errors::{UNKNOWN_AUTHORITY, WRONG_NAME, cause};
pub use files::File;
pub use identity::Identity;
pub use session::{Saved, Session};
pub use tickets::Tickets;
