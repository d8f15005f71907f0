//! TLS, on rustls.

mod certificates;
mod session;

pub use certificates::{Certificate, Renewal, client_config, identity, verifying_config};
pub use session::{Broken, Peer, Records, Session};
