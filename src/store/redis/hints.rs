//! The encoding of hints: the notifications that one node's commit publishes for other nodes.
//!
//! Pub/sub may lose any hint, so hints only save time. Each bucket numbers its hints for each node, and whenever one
//! may have been missed, the bucket's devices read their mailboxes again.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::mailbox::Hint;
use crate::mailbox::cluster::NodeId;
use crate::model::{Mail, Message, MessageId, Stream};

/// A new variant goes last. Each notification has a length prefix, so an older node skips only those that it
/// does not know.
#[derive(Debug, Deserialize, Serialize)]
pub enum Notification {
    Device(Hint),
    /// For all nodes: this node has appended to this stream.
    Appended(NodeId, Stream),
    /// For all nodes: the registry or the leases have changed.
    ClusterChanged,
}

/// What one commit publishes on one channel. A broadcast's payload is sent only with its first recipient's hint.
#[derive(Default)]
pub struct HintBatch {
    bytes: Vec<u8>,
    broadcasts: Vec<MessageId>,
}

impl HintBatch {
    pub fn of(notification: Notification) -> Self {
        let mut batch = Self::default();
        batch.push(notification);
        batch
    }

    pub fn push(&mut self, mut notification: Notification) {
        if let Some((broadcast, mail)) = broadcast_in(&mut notification) {
            if self.broadcasts.contains(&broadcast) {
                set_payload(mail, Bytes::new());
            } else {
                self.broadcasts.push(broadcast);
            }
        }
        if let Ok(bytes) = postcard::to_allocvec(&notification) {
            self.bytes.extend((bytes.len() as u32).to_be_bytes());
            self.bytes.extend(bytes);
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// Parses a published message into its sequence number and the notifications that this version knows.
pub fn read(published: &[u8]) -> Option<(u64, impl Iterator<Item = Notification>)> {
    let (number, mut rest) = published.split_first_chunk()?;
    let parts = std::iter::from_fn(move || {
        let (size, after) = rest.split_first_chunk()?;
        let part;
        (part, rest) = after.split_at_checked(u32::from_be_bytes(*size) as usize)?;
        Some(part)
    });
    let mut payloads = Vec::<(MessageId, Bytes)>::new();
    let notifications =
        parts.filter_map(|part| postcard::from_bytes(part).ok()).map(move |mut notification| {
            if let Some((broadcast, mail)) = broadcast_in(&mut notification) {
                match payloads.iter().find(|(id, _)| *id == broadcast) {
                    Some((_, payload)) => set_payload(mail, payload.clone()),
                    None => payloads.push((broadcast, mail.message.payload.clone())),
                }
            }
            notification
        });
    Some((u64::from_be_bytes(*number), notifications))
}

fn broadcast_in(notification: &mut Notification) -> Option<(MessageId, &mut Mail)> {
    let Notification::Device(Hint::Mail { mail, .. }) = notification else { return None };
    Some((mail.origin.broadcast()?, mail))
}

fn set_payload(mail: &mut Mail, payload: Bytes) {
    mail.message = Arc::new(Message { payload, ..Message::clone(&mail.message) });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Address, DeviceId, Origin, ServiceId, Timestamp};

    fn published(parts: &[&[u8]]) -> Vec<u8> {
        [&7u64.to_be_bytes()[..], &parts.concat()].concat()
    }

    #[test]
    fn a_hint_of_an_unknown_kind_is_skipped_alone() {
        let known = HintBatch::of(Notification::ClusterChanged).into_bytes();
        let published = published(&[&known, &[0, 0, 0, 3, 99, 1, 2], &known]);
        let (number, notifications) = read(&published).unwrap();
        assert_eq!((number, notifications.count()), (7, 2));
    }

    #[test]
    fn a_broadcasts_payload_is_sent_once_and_reaches_each_member() {
        let address = Address { service: ServiceId(0), digest: [1; 32] };
        let message = Arc::new(Message::new(address, Timestamp(1), vec![9; 4000]));
        let mut batch = HintBatch::default();
        for id in (2..12).map(MessageId) {
            let mail = Mail { id, message: message.clone(), origin: Origin::Broadcast(MessageId(1)) };
            batch.push(Notification::Device(Hint::Mail { device: DeviceId::random(), mail, previous: id }));
        }
        let published = published(&[&batch.into_bytes()]);
        assert!(published.len() < 6000);
        let is_complete =
            |hint| matches!(hint, Notification::Device(Hint::Mail { mail, .. }) if mail.message == message);
        assert_eq!(Vec::from_iter(read(&published).unwrap().1.map(is_complete)), [true; 10]);
    }
}
