//! The events that the client reports to the application.

use std::borrow::Cow;

/// Something that has happened. Only a message needs an answer.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A message. Acknowledge it once the application has taken it; until then it may come again.
    Message(Message),
    /// Where senders reach a subscription. It comes once in each run, and again if the address changes.
    Registered {
        /// A built-in service's name.
        service: &'static str,
        /// The GCM app, the WAToken or the Web Push channel id.
        name: String,
        /// The registration id or the push URL.
        address: String,
    },
    /// The device's public id, which outside services know it by. It comes once in each run, and again if it changes.
    Id(String),
    /// The device has signed in, and the server has answered for each subscription.
    Connected {
        /// Whether the server can wake the device, and so will put it to sleep.
        may_sleep: bool,
    },
    /// A connection or an attempt has failed, and the client will retry. If the server broke the protocol, the kind
    /// is [`std::io::ErrorKind::InvalidData`].
    Disconnected(std::io::Error),
    /// The device has no connection, and waits to be woken.
    Asleep,
    /// The device has been woken, and is connecting.
    Woken,
    /// The server has the upstream message with this id.
    Sent(String),
    /// The server has refused a subscription or an upstream message for good. The connection stays up.
    Rejected {
        /// The subscription's name or topic, or the upstream message's id.
        name: String,
        /// The server's reason.
        reason: String,
    },
}

/// A message for this device.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// A built-in service's name, or an outside one's.
    pub service: String,
    /// GCM's sender or `/topics/<name>`, a notification's push URL, or a Web Push channel id.
    pub from: String,
    /// GCM's `data` as JSON, a notification's `message`, Web Push's ciphertext, or all that an outside service sent.
    pub body: Vec<u8>,
    /// The whole frame, which has the sender's other fields.
    pub frame: String,
    /// `None` for an outside service's messages, which are not acknowledged.
    pub(crate) ids: Option<Ids>,
}

#[derive(Clone, Debug)]
pub(crate) struct Ids {
    /// The id that acknowledges this copy of the message.
    pub copy: String,
    /// The id that every duplicate shares. After a crash, the server may copy a broadcast again under a new id.
    pub dedup: String,
}

impl Message {
    /// The body as text.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }
}
