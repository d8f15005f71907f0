//! Joins devices to addresses, and finds who a message is for.

use std::sync::Arc;

use bytes::Bytes;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Audience, Broadcast, Device, Key, Member, Subscription};
use crate::counters::Outcome;
use crate::model::{Address, Detail, DeviceId, Kind, Message, MessageId, Origin};
use crate::store::{Answer, Holding, Refusal, Reply};

/// About what a subscription's three records take, the sender's key among them.
const SUBSCRIPTION_BYTES: usize = 512;

impl Ledger {
    pub fn subscribe(
        &mut self,
        device: DeviceId,
        address: &Address,
        sender_key: Option<Bytes>,
    ) -> Result<Reply, Fault> {
        let mut record = self.load(device)?.unwrap_or_else(|| self.blank());
        if record.subscriptions > 0
            && let Some(subscription) = self.subscription(device, address)?
        {
            return Ok(Ok(Answer::Added(subscription.joined_at)));
        }
        if record.subscriptions >= self.settings.limits.device_subscriptions {
            return Ok(Err(Refusal::TooManySubscriptions));
        }
        if let Err(full) = self.admit() {
            return Ok(Err(full));
        }
        let since = self.next_id()?;
        self.add_subscription(
            device,
            &mut record,
            Holding { address: *address, since, sender_key, apps: Vec::new(), waiting: 0 },
        )?;
        self.save(device, &record)?;
        self.note(device, Kind::Subscribed, || Detail::subscription(address))?;
        Ok(Ok(Answer::Added(since)))
    }

    /// The device's own record is the caller's to save.
    pub fn add_subscription(
        &mut self,
        device: DeviceId,
        record: &mut Device,
        holding: Holding,
    ) -> Result<(), Fault> {
        let Holding { address, since: joined_at, sender_key, apps, .. } = holding;
        let subscription = Subscription { address, joined_at, is_shared: sender_key.is_some() };
        record.join(&subscription);
        self.tables.put(Key::SUBSCRIPTIONS.device(device).address(&address), &subscription)?;

        let Some(sender_key) = sender_key else { return Ok(()) };
        self.tables.put(Key::MEMBERS.address(&address).device(device), &Member { joined_at, apps })?;
        let mut audience =
            self.audience(&address)?.unwrap_or(Audience { members: 0, sum: DeviceId([0; 16]), sender_key });
        audience.members += 1;
        audience.toggle(device);
        self.tables.put(Key::AUDIENCES.address(&address), &audience)
    }

    pub fn unsubscribe(&mut self, device: DeviceId, address: &Address) -> Result<Reply, Fault> {
        if let Some(subscription) = self.subscription(device, address)? {
            let mut record = self.load(device)?.ok_or(Fault::Damaged)?;
            if record.mailbox.count_for(address) > 0 {
                self.discard(device, &mut record.mailbox, subscription.joined_at, |entry| {
                    entry.message.address == *address
                })?;
            }
            record.leave(&subscription);
            self.save(device, &record)?;
            self.leave(device, &subscription)?;
        }
        Ok(Ok(Answer::Done))
    }

    /// Removes a subscription's records. The device's own record is the caller's to change.
    pub fn leave(&mut self, device: DeviceId, subscription: &Subscription) -> Result<(), Fault> {
        let address = &subscription.address;
        self.note(device, Kind::Unsubscribed, || Detail::subscription(address))?;
        self.space.freed(Key::SUBSCRIPTIONS, SUBSCRIPTION_BYTES);
        self.tables.remove(Key::SUBSCRIPTIONS.device(device).address(address));
        if !subscription.is_shared {
            return Ok(());
        }
        self.tables.remove(Key::MEMBERS.address(address).device(device));
        match self.audience(address)? {
            Some(mut audience) if audience.members > 1 => {
                audience.members -= 1;
                audience.toggle(device);
                self.tables.put(Key::AUDIENCES.address(address), &audience)?;
            }
            _ => self.tables.remove(Key::AUDIENCES.address(address)),
        }
        Ok(())
    }

    pub fn subscriptions(&self, device: DeviceId) -> Result<Vec<Subscription>, Fault> {
        let prefix = Key::SUBSCRIPTIONS.device(device);
        self.tables.scan(prefix, prefix.all()).map(|record| Ok(record?.1)).collect()
    }

    pub fn addresses(&self, device: DeviceId) -> Result<Reply, Fault> {
        Ok(Ok(Answer::Addresses(
            self.subscriptions(device)?.iter().map(|subscription| subscription.address).collect(),
        )))
    }

    pub fn sender_key(&self, address: &Address) -> Result<Reply, Fault> {
        Ok(self
            .audience(address)?
            .map(|audience| Answer::SenderKey(audience.sender_key))
            .ok_or(Refusal::Unknown))
    }

    pub fn publish(&mut self, message: Arc<Message>) -> Result<Reply, Fault> {
        let Some(audience) = self.audience(&message.address)? else { return Ok(Err(Refusal::Unknown)) };
        let outcome = match self.admit() {
            Err(full) => Err(full),
            // With a fan-out under way even a lone member's mail must queue behind it, to stay in order.
            Ok(()) if audience.members == 1 && !self.fan_outs.includes(&message.address) => self
                .append(
                    audience.sum,
                    self.load(audience.sum)?.ok_or(Fault::Damaged)?,
                    &message,
                    Origin::Direct,
                )?
                .map(drop),
            Ok(()) => self
                .start_broadcast(
                    &Broadcast { message: Arc::unwrap_or_clone(message), only: None },
                    audience.members,
                )?
                .map(drop),
        };
        self.counters.messages(Outcome::Accepted).add(outcome.is_ok().into());
        Ok(outcome.map(|()| Answer::Done))
    }

    pub fn send(
        &mut self,
        device: DeviceId,
        since: MessageId,
        message: Arc<Message>,
    ) -> Result<Reply, Fault> {
        let Some(record) = self.load_subscriber(device, &message.address, since)? else {
            return Ok(Err(Refusal::Unknown));
        };
        let outcome = match self.admit() {
            Err(full) if !message.is_live_only() => Err(full),
            _ => self.append(device, record, &message, Origin::Direct)?,
        };
        self.counters.messages(Outcome::Accepted).add(outcome.is_ok().into());
        Ok(outcome.map(Answer::Added))
    }

    /// The device's record, if its subscription has lasted `since` that id.
    pub fn load_subscriber(
        &self,
        device: DeviceId,
        address: &Address,
        since: MessageId,
    ) -> Result<Option<Device>, Fault> {
        let Some(record) = self.load(device)? else { return Ok(None) };
        // No two subscriptions begin at one id.
        let has_lasted = record.joined_at.contains(&since)
            || self
                .subscription(device, address)?
                .is_some_and(|subscription| subscription.joined_at == since);
        Ok(has_lasted.then_some(record))
    }

    fn subscription(&self, device: DeviceId, address: &Address) -> Result<Option<Subscription>, Fault> {
        self.tables.get(Key::SUBSCRIPTIONS.device(device).address(address))
    }

    pub fn audience(&self, address: &Address) -> Result<Option<Audience>, Fault> {
        self.tables.get(Key::AUDIENCES.address(address))
    }
}
