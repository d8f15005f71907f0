//! What is done for a GCM registration: mail to it, its topics, and its messages upstream.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Broadcast, Key, Member};
use crate::counters::Outcome;
use crate::model::{
    Address, AppEnvelope, Detail, DeviceId, Item, Kind, Message, MessageId, Origin, Receipt, Stream,
};
use crate::store::{Answer, App, Multicast, Refusal, Reply};

/// Apps of one device that may follow one topic.
const FOLLOWERS_MAX: usize = 16;

impl Ledger {
    pub fn multicast(
        &mut self,
        Multicast { apps, message, receipt, is_dry_run }: Multicast,
    ) -> Result<Reply, Fault> {
        if let Err(full) = self.admit()
            && !message.is_live_only()
        {
            return Ok(Err(full));
        }
        let mut outcomes = Vec::with_capacity(apps.len());
        for App { device, since, address, name } in apps {
            outcomes.push(match self.load_subscriber(device, &address, since)? {
                None => Err(Refusal::Unknown),
                Some(_) if is_dry_run => Ok(MessageId::default()),
                Some(record) => {
                    let cover = AppEnvelope { app: name, broadcast: None, receipt: receipt.clone() };
                    let copy = Arc::new(Message { address, ..message.for_app(since) });
                    let outcome = self.append(device, record, &copy, Origin::App(cover.into()))?;
                    self.counters.messages(Outcome::Accepted).add(outcome.is_ok().into());
                    outcome
                }
            });
        }
        Ok(Ok(Answer::Each(outcomes)))
    }

    pub fn announce(&mut self, message: Message, only: Option<String>) -> Result<Reply, Fault> {
        let outcome = match (self.admit(), self.audience(&message.address)?) {
            (Err(full), _) => Err(full),
            (Ok(()), None) => Ok(self.next_id()?),
            (Ok(()), Some(audience)) => {
                self.start_broadcast(&Broadcast { message, only }, audience.members)?
            }
        };
        self.counters.messages(Outcome::Accepted).add(outcome.is_ok().into());
        Ok(outcome.map(Answer::Added))
    }

    pub fn follow(&mut self, app: App, topic: &Address) -> Result<Reply, Fault> {
        if !self.is_registered(&app)? {
            return Ok(Err(Refusal::Unknown));
        }
        if let Err(refusal) = self.subscribe(app.device, topic, Some(Bytes::new()))? {
            return Ok(Err(refusal));
        }
        let key = Key::MEMBERS.address(topic).device(app.device);
        let mut member: Member = self.tables.get(key)?.ok_or(Fault::Damaged)?;
        if member.apps.iter().all(|(since, _)| *since != app.since) {
            if member.apps.len() >= FOLLOWERS_MAX {
                return Ok(Err(Refusal::TooManyFollowers));
            }
            member.apps.push((app.since, app.name));
            self.tables.put(key, &member)?;
        }
        Ok(Ok(Answer::Done))
    }

    /// It passes over the mailbox once, however many topics there are.
    pub fn unfollow(&mut self, app: &App, topics: &[Address]) -> Result<Reply, Fault> {
        let (mut followed, mut emptied) = (HashSet::new(), Vec::new());
        for topic in topics {
            let key = Key::MEMBERS.address(topic).device(app.device);
            if let Some(mut member) = self.tables.get::<Member>(key)?
                && let Some(index) = member.apps.iter().position(|(since, _)| *since == app.since)
            {
                member.apps.remove(index);
                self.tables.put(key, &member)?;
                followed.insert(*topic);
                emptied.extend(member.apps.is_empty().then_some(topic));
            }
        }
        if let Some(mut record) = self.load(app.device)?
            && followed.iter().any(|topic| record.mailbox.count_for(topic) > 0)
        {
            self.discard(app.device, &mut record.mailbox, MessageId::default(), |entry| {
                followed.contains(&entry.message.address)
                    && entry.origin.envelope().is_some_and(|cover| cover.app == app.name)
            })?;
            self.save(app.device, &record)?;
        }
        for topic in emptied {
            _ = self.unsubscribe(app.device, topic)?;
        }
        Ok(Ok(Answer::Done))
    }

    /// An id of an earlier registration leaves a later one alone.
    pub fn retire(&mut self, app: &App) -> Result<Reply, Fault> {
        if !self.is_registered(app)? {
            return Ok(Ok(Answer::Done));
        }
        let shared =
            self.subscriptions(app.device)?.into_iter().filter(|subscription| subscription.is_shared);
        _ = self.unfollow(app, &Vec::from_iter(shared.map(|subscription| subscription.address)))?;
        self.unsubscribe(app.device, &app.address)
    }

    pub fn upstream(&mut self, app: &App, stream: Stream, item: &Item, data: &[u8]) -> Result<Reply, Fault> {
        let reply = match self.admit() {
            _ if !self.is_registered(app)? => Err(Refusal::Unknown),
            Err(full) => Err(full),
            Ok(()) => self.append_item(stream, item, true)?,
        };
        if reply.is_ok() {
            self.note(app.device, Kind::Data, || Detail::upstream(data))?;
        }
        Ok(reply)
    }

    /// A full store still takes it, since it had room for it in the message that has gone.
    pub fn issue(&mut self, Receipt { stream, payload }: Receipt) -> Result<Reply, Fault> {
        let item = Item { expires_at: self.now.time + *self.settings.limits.ttl, payload };
        let reply = self.append_item(stream, &item, false)?;
        self.counters.messages(Outcome::Skipped).add(reply.is_err().into());
        Ok(reply)
    }

    pub fn set_idle(&mut self, device: DeviceId, is_idle: bool) -> Result<Reply, Fault> {
        self.change_wants(device, |record| record.want(record.asked_for(), is_idle))
    }

    fn is_registered(&self, app: &App) -> Result<bool, Fault> {
        Ok(self.load_subscriber(app.device, &app.address, app.since)?.is_some())
    }
}
