//! What one node's call has to tell another. It comes by pub/sub, which may lose any of it, so it only saves
//! time: whenever a hint may have been missed, the devices concerned read their mailboxes again.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use redis::{PushInfo, PushKind, Value};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::connection::Connection;
use super::encoding::Reader;
use super::{Bucket, Node};
use crate::model::MessageId;
use crate::store::{Attempts, Notice, Wake};

impl Node {
    /// Makes sure that the node is subscribed.
    pub(super) async fn listen(self: &Rc<Self>, subscription: &mut Option<Connection>) -> Result<(), String> {
        // A server that has left the cluster still answers, and hears nothing.
        if let Some(connection) = subscription
            && self.masters.all().iter().any(|master| master.connection.server == connection.server)
            && connection.query::<Value>(&redis::cmd("PING")).await.is_ok()
        {
            return Ok(());
        }
        let was_subscribed = subscription.is_some();
        let master = self.masters.all().pop().ok_or("no Redis can be reached")?;
        let (pushes, mut pushed) = mpsc::unbounded_channel();
        let connection = self.masters.dialer.dial(&master.connection.server, Some(pushes)).await?;
        for name in [&self.epoch.get()[..], b"all"] {
            connection
                .query::<Value>(redis::cmd("SUBSCRIBE").arg([self.channel.as_bytes(), name].concat()))
                .await?;
        }
        let node = self.clone();
        spawn_local(async move {
            while let Some(push) = pushed.recv().await {
                node.take_push(push);
            }
            node.survey_soon.notify_one();
        });
        *subscription = Some(connection);
        if was_subscribed {
            (0..=Bucket::MAX).for_each(|bucket| self.doubt(bucket));
        }
        Ok(())
    }

    fn take_push(self: &Rc<Self>, PushInfo { kind, mut data }: PushInfo) -> Option<()> {
        let (PushKind::Message, Some(Value::BulkString(text))) = (kind, data.pop()) else { return None };
        let mut reader = Reader::new(text);
        let (bucket, number) = (reader.byte()?, reader.id()?.0);
        if number > 0 && self.maintenance[usize::from(bucket)].heard.replace(number) != number - 1 {
            self.doubt(bucket);
        }
        self.take_hints(reader.0);
        Some(())
    }

    pub(super) fn take_hints(self: &Rc<Self>, hints: Bytes) {
        let (mut reader, mut payloads) = (Reader(hints), HashMap::new());
        while self.take_hint(&mut reader, &mut payloads).is_some() {}
    }

    /// A broadcast's payload comes only with its first member, and is kept in `payloads` for the rest.
    fn take_hint(
        self: &Rc<Self>,
        hints: &mut Reader,
        payloads: &mut HashMap<MessageId, Bytes>,
    ) -> Option<()> {
        let notice = match &*hints.field()?.0 {
            b"mail" => {
                let (device, previous, mut mail) =
                    (hints.field()?.device()?, hints.field()?.id()?, hints.mail()?);
                if let Some((broadcast, message)) =
                    mail.origin.broadcast().zip(Arc::get_mut(&mut mail.message))
                {
                    message.payload = payloads.entry(broadcast).or_insert(message.payload.clone()).clone();
                }
                Notice::Mail { device, mail, previous }
            }
            kind @ (b"owed" | b"claimed") => {
                let (device, address, mut tried) =
                    (hints.field()?.device()?, hints.field()?.wake(), hints.field()?);
                let attempts = Attempts { count: tried.byte()?, last_at: tried.time()? };
                let wake = if kind == b"owed" { Wake::Owed } else { Wake::Claimed };
                Notice::Wake(device, address.map_or(Wake::Settled, |address| wake(address, attempts)))
            }
            b"settled" => Notice::Wake(hints.field()?.device()?, Wake::Settled),
            b"recheck" => Notice::Recheck(hints.field()?.device()?),
            b"disconnect" => Notice::Disconnect(hints.field()?.device()?),
            b"appended" => Notice::Appended(hints.field()?.stream()?),
            b"revised" => {
                self.renew_soon.notify_one();
                return Some(());
            }
            _ => return None,
        };
        self.notify(notice);
        Some(())
    }
}
