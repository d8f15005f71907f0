//! The notification API: devices register applications over a WebSocket, and application servers POST
//! signed notifications to the URLs that result. `docs/notification-api.md` describes it.

pub mod device;
mod key;
pub mod page;
pub mod poll;
pub mod sender;
pub mod token;

use std::fmt;

pub use key::KeyCache;

use super::Site;
use crate::model::Address;

/// A subscription's push URL, which ends in its AppToken.
struct Url<'a>(&'a Site, &'a Address);

impl fmt::Display for Url<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/notify/{}", self.0.url.as_str(), hex::encode(self.1.digest))
    }
}
