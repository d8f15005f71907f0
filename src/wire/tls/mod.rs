//! TLS, on rustls.

mod certificates;
mod clients;
mod der;
mod errors;
mod files;
mod identity;
mod key_exchange;
mod session;

pub use certificates::{Certificate, client_config, device_config, identity, read_authority, server_config};
pub use clients::{Chain, ClientAuthorities};
pub use errors::{UNKNOWN_AUTHORITY, WRONG_NAME, cause};
pub use files::File;
pub use identity::Identity;
pub use session::{Broken, Peer, Records, Session};
