//! The URLs that senders hold. Each is a sealed token, so it reveals nothing and needs no table.

use super::WebPush;
use super::vapid::KeyDigest;
use crate::model::{Address, DeviceId, MessageId, Purpose};
use crate::protocols::Site;
use crate::protocols::hex_id::hex_id;
use crate::protocols::protocol::Protocol;

/// A subscription's name on its device: a UUID, kept as the device spelled it.
pub struct Channel {
    pub spelling: String,
    pub address: Address,
}

impl Channel {
    pub fn read(spelling: &str) -> Option<Self> {
        Some(Self { address: Address::of(WebPush::ID, &[&hex_id(spelling)?]), spelling: spelling.into() })
    }
}

/// A push URL. Its token holds the device's id, `since`, the key's digest if there is one, and the channel.
pub struct Endpoint {
    pub device: DeviceId,
    /// Tells this subscription from an earlier or later one of the same channel.
    pub since: MessageId,
    pub channel: Channel,
    /// The only VAPID key that may send to it.
    pub key: Option<KeyDigest>,
}

impl Endpoint {
    pub fn url(&self, site: &Site) -> String {
        let (version, purpose, key) = match &self.key {
            None => ("v1", Purpose::OpenEndpoint, &[][..]),
            Some(key) => ("v2", Purpose::BoundEndpoint, &key.0[..]),
        };
        let token = site.secrets.seal(
            purpose,
            &[&self.device.0[..], &self.since.0.to_be_bytes(), key, self.channel.spelling.as_bytes()]
                .concat(),
        );
        format!("{}/wpush/{version}/{token}", site.url.as_str())
    }

    /// Parses a whole URL. Only its token counts, since `public_url` may have changed.
    pub fn open_url(site: &Site, url: &str) -> Option<Self> {
        let (_, path) = url.split(['?', '#']).next()?.rsplit_once("/wpush/")?;
        Self::open(site, path)
    }

    /// Reads what follows `/wpush/`.
    pub fn open(site: &Site, path: &str) -> Option<Self> {
        let (version, token) = path.split_once('/')?;
        let purpose = match version {
            "v1" => Purpose::OpenEndpoint,
            "v2" => Purpose::BoundEndpoint,
            _ => return None,
        };
        let content = site.secrets.open(purpose, token)?;
        let (device, rest) = content.split_first_chunk()?;
        let (since, rest) = rest.split_first_chunk()?;
        let (key, spelling) = match purpose {
            Purpose::BoundEndpoint => {
                rest.split_first_chunk().map(|(key, rest)| (Some(KeyDigest(*key)), rest))?
            }
            _ => (None, rest),
        };
        Some(Self {
            device: DeviceId(*device),
            since: MessageId(u64::from_be_bytes(*since)),
            channel: Channel::read(str::from_utf8(spelling).ok()?)?,
            key,
        })
    }
}

/// The URL by which a message's sender can withdraw it.
pub fn message_url(site: &Site, device: DeviceId, id: MessageId) -> String {
    let token = site.secrets.seal(Purpose::Message, &[&device.0[..], &id.0.to_be_bytes()].concat());
    format!("{}/m/{token}", site.url.as_str())
}

/// Reads what follows `/m/`.
pub fn open_message(site: &Site, token: &str) -> Option<(DeviceId, MessageId)> {
    let content = site.secrets.open(Purpose::Message, token)?;
    let (device, id) = content.split_first_chunk()?;
    Some((DeviceId(*device), MessageId(u64::from_be_bytes(id.try_into().ok()?))))
}
