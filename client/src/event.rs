//! What the application is told.

use std::borrow::Cow;

/// Something that has happened. Only a message needs an answer.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// Acknowledge it once the application has taken it. Until then it may come again.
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
    /// It has signed in, and the server has answered for each subscription.
    Connected {
        /// Whether the server can wake it, and so will send it to sleep.
        may_sleep: bool,
    },
    /// A connection or an attempt has failed, and it will try again. A server that has sent nonsense gives
    /// [`std::io::ErrorKind::InvalidData`].
    Disconnected(std::io::Error),
    /// It has no connection, and waits to be woken.
    Asleep,
    /// It has been woken, and is connecting.
    Woken,
    /// The server has the upstream message with this id.
    Sent(String),
    /// The server will never take a subscription or an upstream message. All else goes on.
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
    /// An outside service's messages have none.
    pub(crate) ids: Option<Ids>,
}

#[derive(Clone, Debug)]
pub(crate) struct Ids {
    /// What acknowledges this copy.
    pub copy: String,
    /// What every repeat has in common. After a crash, the server may copy a broadcast again under a new id.
    pub lasting: String,
}

impl Message {
    /// The body as text.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }
}
