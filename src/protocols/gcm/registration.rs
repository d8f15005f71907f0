//! Registration ids and topics. An id is a sealed token, so it names its device and sender with no table.

use serde::{Deserialize, Serialize};

use super::Gcm;
use crate::model::{Address, DeviceId, MessageId, Purpose, SecretStatus};
use crate::protocols::Site;
use crate::protocols::protocol::Protocol;
use crate::store::App;

pub const TOPIC_PREFIX: &str = "/topics/";
pub const TOPIC_RULE: &str = "a topic's name is 1 to 900 letters, digits or any of -_.~%";

/// The content of a registration id, in postcard's encoding.
#[derive(Deserialize, Serialize)]
pub struct Registration {
    pub device: DeviceId,
    pub since: MessageId,
    pub sender: String,
    pub category: String,
}

impl Registration {
    pub fn open(site: &Site, id: &str) -> Option<(Self, SecretStatus)> {
        let (content, secret_status) = site.secrets.open_with_status(Purpose::Registration, id)?;
        Some((postcard::from_bytes(&content).ok()?, secret_status))
    }

    pub fn id(&self, site: &Site) -> String {
        site.secrets.seal(Purpose::Registration, &postcard::to_allocvec(self).unwrap_or_default())
    }

    /// A sender's id has no colon or slash, so no two senders share an address.
    pub fn address(&self) -> Address {
        Address::of(Gcm::ID, &[self.sender.as_bytes(), b":", self.category.as_bytes()])
    }

    pub fn into_app(self) -> App {
        App { device: self.device, address: self.address(), since: self.since, name: self.category }
    }
}

/// The address of a sender's topic, or `None` if the name breaks [`TOPIC_RULE`].
pub fn topic_address(sender: &str, name: &str) -> Option<Address> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~%".contains(&byte);
    ((1..=900).contains(&name.len()) && name.bytes().all(is_plain))
        .then(|| Address::of(Gcm::ID, &[sender.as_bytes(), b"/", name.as_bytes()]))
}
