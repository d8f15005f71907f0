//! Mail for a shared address. It is accepted in the address's bucket, and a node then takes it to the members.
//!
//! A step can be done twice, since each member remembers its last broadcast. So when a node dies, any other
//! can go on from the last step that was noted.

use std::rc::Rc;

use tokio::task::spawn_local;

use super::Node;
use super::encoding::{self, Reader};
use super::lanes::Op;
use super::requests::{GARBLED, send};
use crate::model::{Address, Message, MessageId};
use crate::store::Refusal;

/// A device's id, and the id at which it joined.
const MEMBER_BYTES: usize = 24;

impl Node {
    pub(super) async fn publish(
        self: &Rc<Self>,
        message: &Message,
        only: Option<String>,
    ) -> Result<MessageId, Refusal> {
        let address = message.address;
        let op = Op::synced("publish")
            .bytes(encoding::head(message))
            .bytes(&message.payload[..])
            .arg(only.unwrap_or_default());
        let (id, next, member): (Vec<u8>, String, Vec<u8>) = self.on(&address, op).await?;
        if next == "send" {
            let mut reader = Reader::new(member);
            let (device, since) = reader.device().zip(reader.id()).ok_or(GARBLED)?;
            return self.added(&device, send(since, message, "", None)).await;
        } else if next == "fan out" {
            self.start_fan_out(address);
        }
        Reader::new(id).id().ok_or(GARBLED)
    }

    /// If it fails, the sweep starts it again.
    pub(super) fn start_fan_out(self: &Rc<Self>, address: Address) {
        let node = self.clone();
        spawn_local(async move { node.fan_out(address).await });
    }

    async fn fan_out(&self, address: Address) -> Result<(), Refusal> {
        let (mut done, mut reached) = (Vec::new(), Vec::new());
        while !self.is_stopping() {
            let step: Vec<Vec<u8>> = self.on(&address, Op::new("fan_out").bytes(done).bytes(reached)).await?;
            let Ok([id, head, payload, only, members, last]) = <[_; 6]>::try_from(step) else { break };
            let members = members.as_chunks::<MEMBER_BYTES>().0.chunk_by(|one, next| one[0] == next[0]);
            // They must outlast a failover of their own master, since this address's will not go back.
            let copy = |members: &[[u8; MEMBER_BYTES]]| {
                let op = [members.as_flattened(), &id, &head, &payload, &only]
                    .into_iter()
                    .fold(Op::synced("copy"), Op::bytes);
                self.run::<redis::Value>(members[0][0], op)
            };
            for copied in Vec::from_iter(members.map(copy)) {
                copied.await?;
            }
            (done, reached) = (id, last);
        }
        Ok(())
    }
}
