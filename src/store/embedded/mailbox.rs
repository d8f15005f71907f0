//! Adds mail to a mailbox, reads it in pages, and takes it out.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Device, Entry, Key, Mailbox};
use crate::counters::Outcome;
use crate::model::{Address, Detail, DeviceId, Kind, Mail, Message, MessageId, Origin, Timestamp, Urgency};
use crate::store::{Answer, Notice, Page, Refusal, Reply, Selection};

/// What a message is taken to cost beside its payload, in a frame and on disk.
const ENTRY_OVERHEAD_BYTES: usize = 192;

/// Making room in a full mailbox reads all of it, which a sender of short-lived mail must not be able to
/// demand with every message.
const SEARCH_AT_MOST_EVERY: Duration = Duration::from_secs(1);

impl Mailbox {
    /// How many messages of at least this urgency wait.
    pub fn count(&self, least: Urgency) -> u32 {
        self.by_urgency[least as usize..].iter().sum()
    }

    pub fn is_empty(&self) -> bool {
        self.count(Urgency::VeryLow) == 0
    }

    /// Whether any mail of at least this urgency waits, other than what is held back.
    pub fn has_wanted(&self, least: Urgency) -> bool {
        self.count(least.max(self.least_wanted)) > 0
    }

    pub fn may_hold_expired(&self, now: Timestamp) -> bool {
        !self.is_empty() && self.earliest_expiry <= now
    }

    fn has_older(&self) -> bool {
        self.count(Urgency::VeryLow) > u32::from(self.newest.is_some())
    }

    fn tally(&self, address: &Address) -> Option<usize> {
        self.by_subscription.iter().position(|(start, _)| address.digest.starts_with(start))
    }

    pub fn count_for(&self, address: &Address) -> u32 {
        self.tally(address).map_or(0, |index| self.by_subscription[index].1)
    }

    /// Raises the low-water mark to just below the oldest message, and says whether it moved.
    fn starts_at(&mut self, oldest: MessageId) -> bool {
        let after = MessageId(oldest.0 - 1);
        self.has_older() && std::mem::replace(&mut self.after, after) != after
    }

    fn count_in(&mut self, message: &Message) {
        let earliest = if self.is_empty() { Timestamp::NEVER } else { self.earliest_expiry };
        self.earliest_expiry = earliest.min(message.expires_at);
        self.by_urgency[message.urgency as usize] += 1;
        match self.tally(&message.address) {
            Some(index) => self.by_subscription[index].1 += 1,
            None => {
                self.by_subscription.extend(message.address.digest.first_chunk().map(|start| (*start, 1)))
            }
        }
    }

    fn count_out(&mut self, message: &Message) -> Result<(), Fault> {
        let index = self.tally(&message.address).ok_or(Fault::Damaged)?;
        for count in [&mut self.by_urgency[message.urgency as usize], &mut self.by_subscription[index].1] {
            *count = count.checked_sub(1).ok_or(Fault::Damaged)?;
        }
        if self.by_subscription[index].1 == 0 {
            self.by_subscription.swap_remove(index);
        }
        if self.is_empty() {
            *self = Self { least_wanted: self.least_wanted, ..Self::default() };
        }
        Ok(())
    }
}

impl Ledger {
    /// Adds a message unless the mailbox is full. A broadcast's payload is left where it is stored.
    pub fn append(
        &mut self,
        device: DeviceId,
        mut record: Device,
        message: &Arc<Message>,
        origin: Origin,
    ) -> Result<Result<MessageId, Refusal>, Fault> {
        let replaces = self.collapse(device, &mut record, message)?;
        if !replaces && !message.is_live_only() && self.room(&record.mailbox, &message.address).is_err() {
            if self.now.time.since(record.mailbox.searched_at) >= SEARCH_AT_MOST_EVERY {
                self.expire(device, &mut record)?;
            }
            if let Err(full) = self.room(&record.mailbox, &message.address) {
                return Ok(Err(full));
            }
        }
        let id = self.next_id()?;
        self.note(device, Kind::Accepted, || Detail::message(id, message))?;
        if message.urgency >= record.mailbox.least_wanted {
            let mail = Mail { id, message: message.clone(), origin: origin.clone() };
            self.sink.send(Notice::Mail { device, mail, previous: MessageId::default() });
        }
        if !message.is_live_only() {
            self.put(device, &mut record.mailbox, id, message, origin)?;
            self.owe_wake(device, &mut record, message.urgency);
        }
        if replaces || !message.is_live_only() {
            self.settle_round(device, &mut record)?;
            self.save(device, &record)?;
        }
        Ok(Ok(id))
    }

    /// Takes out the message that this one replaces, and says whether there was one.
    fn collapse(&mut self, device: DeviceId, record: &mut Device, message: &Message) -> Result<bool, Fault> {
        if record.mailbox.is_empty() {
            return Ok(false);
        }
        let Some(id) = self.replaced_by(device, message)? else { return Ok(false) };
        let replaced = self.find(device, &record.mailbox, id)?.ok_or(Fault::Damaged)?;
        self.counters.messages(Outcome::Replaced).add(1);
        self.take(device, &mut record.mailbox, &replaced, Kind::Replaced).map(|()| true)
    }

    pub fn put(
        &mut self,
        device: DeviceId,
        mailbox: &mut Mailbox,
        id: MessageId,
        message: &Message,
        origin: Origin,
    ) -> Result<(), Fault> {
        let payload = if origin.broadcast().is_some() { Bytes::new() } else { message.payload.clone() };
        let entry = Entry { id, message: Message { payload, ..*message }, origin };
        let had_older = mailbox.has_older();
        mailbox.count_in(message);
        if let Some(older) = mailbox.newest.replace(entry) {
            if !had_older {
                mailbox.starts_at(older.id);
            }
            self.tables.put(Key::MAIL.device(device).id(older.id), &older)?;
        }
        self.index_collapse_key(device, message, Some(id))
    }

    fn room(&self, mailbox: &Mailbox, address: &Address) -> Result<(), Refusal> {
        if mailbox.count_for(address) >= self.settings.limits.subscription_messages {
            Err(Refusal::SubscriptionFull)
        } else if mailbox.count(Urgency::VeryLow) >= self.settings.limits.device_messages {
            Err(Refusal::DeviceFull)
        } else {
            Ok(())
        }
    }

    /// The entries with ids above `after`, oldest first.
    fn entries(
        &self,
        device: DeviceId,
        mailbox: &Mailbox,
        after: MessageId,
    ) -> impl Iterator<Item = Result<Entry, Fault>> {
        let mail = Key::MAIL.device(device);
        let older = mailbox
            .has_older()
            .then(|| self.tables.scan(mail, mail.after(Some(mail.id(after.max(mailbox.after))))));
        let newest = mailbox.newest.clone().filter(|entry| entry.id > after);
        older.into_iter().flatten().map(|record| Ok(record?.1)).chain(newest.map(Ok))
    }

    /// Says whether it moved.
    pub fn raise_low_water_mark(&self, device: DeviceId, mailbox: &mut Mailbox) -> Result<bool, Fault> {
        let oldest = self.entries(device, mailbox, MessageId::default()).next().transpose()?;
        Ok(oldest.is_some_and(|oldest| mailbox.starts_at(oldest.id)))
    }

    pub fn page(&self, device: DeviceId, mailbox: &Mailbox, selection: Selection) -> Result<Page, Fault> {
        let Selection { services, after, through, below, page_bytes } = selection;
        let (mut page, mut bytes) = (Page { through: after, ..Page::default() }, 0);
        let end = through.min(self.last_id()).max(after);
        if !mailbox.has_wanted(Urgency::VeryLow) {
            return Ok(Page { through: end, ..page });
        }
        for entry in self.entries(device, mailbox, after) {
            let Entry { id, mut message, origin } = entry?;
            if id > through {
                break;
            }
            let is_wanted = message.expires_at > self.now.time
                && message.urgency >= mailbox.least_wanted
                && services.includes(message.address.service)
                && below.is_none_or(|below| message.urgency < below);
            if let Some(broadcast) = origin.broadcast().filter(|_| is_wanted) {
                message = self.broadcast(broadcast)?.message;
            }
            // What is passed over counts a little too, so that no page is a long search.
            bytes += if is_wanted { message.payload.len() } else { 0 } + ENTRY_OVERHEAD_BYTES;
            if bytes > page_bytes && page.through > after {
                return Ok(Page { more: true, ..page });
            }
            page.mail.extend(is_wanted.then(|| Mail { id, message: message.into(), origin }));
            page.through = id;
        }
        Ok(Page { through: end, ..page })
    }

    pub fn fetch(&self, device: DeviceId, selection: Selection) -> Result<Reply, Fault> {
        let mailbox = self.load(device)?.unwrap_or_default().mailbox;
        Ok(Ok(Answer::Page(self.page(device, &mailbox, selection)?)))
    }

    /// Takes out those of the messages named that are waiting.
    pub fn clear(&mut self, device: DeviceId, ids: &[MessageId], outcome: Outcome) -> Result<Reply, Fault> {
        if let Some(mut record) = self.load(device)? {
            let mut cleared = 0;
            let end =
                if matches!(outcome, Outcome::Withdrawn) { Kind::Withdrawn } else { Kind::Acknowledged };
            for id in ids {
                if let Some(entry) = self.find(device, &record.mailbox, *id)? {
                    self.take(device, &mut record.mailbox, &entry, end)?;
                    if let Some(receipt) =
                        entry.origin.receipt().filter(|_| matches!(outcome, Outcome::Acknowledged))
                    {
                        _ = self.issue(receipt.clone())?;
                    }
                    cleared += 1;
                }
            }
            if cleared > 0 {
                self.counters.messages(outcome).add(cleared);
                self.settle_round(device, &mut record)?;
                self.save(device, &record)?;
            }
        }
        Ok(Ok(Answer::Done))
    }

    fn find(&self, device: DeviceId, mailbox: &Mailbox, id: MessageId) -> Result<Option<Entry>, Fault> {
        match &mailbox.newest {
            Some(newest) if newest.id == id => Ok(Some(newest.clone())),
            _ if mailbox.has_older() => self.tables.get(Key::MAIL.device(device).id(id)),
            _ => Ok(None),
        }
    }

    fn take(
        &mut self,
        device: DeviceId,
        mailbox: &mut Mailbox,
        entry: &Entry,
        end: Kind,
    ) -> Result<(), Fault> {
        self.note(device, end, || Detail::message(entry.id, &entry.message))?;
        let was_newest = mailbox.newest.take_if(|newest| newest.id == entry.id).is_some();
        if !was_newest {
            self.tables.remove(Key::MAIL.device(device).id(entry.id));
        }
        self.index_collapse_key(device, &entry.message, None)?;
        let kind = if was_newest { Key::DEVICES } else { Key::MAIL };
        self.space.freed(kind, entry.message.payload.len() + ENTRY_OVERHEAD_BYTES);
        mailbox.count_out(&entry.message)?;
        entry.origin.broadcast().map_or(Ok(()), |broadcast| self.release(broadcast))
    }

    /// Takes out every message with an id above `after` that is `unwanted`, and says how many there were.
    pub fn discard(
        &mut self,
        device: DeviceId,
        mailbox: &mut Mailbox,
        after: MessageId,
        unwanted: impl Fn(&Entry) -> bool,
    ) -> Result<usize, Fault> {
        let (mut discarded, mut oldest, mut earliest_expiry) = (Vec::new(), None, Timestamp::NEVER);
        for entry in self.entries(device, mailbox, after) {
            let entry = entry?;
            if unwanted(&entry) {
                discarded.push(entry);
            } else {
                oldest.get_or_insert(entry.id);
                earliest_expiry = earliest_expiry.min(entry.message.expires_at);
            }
        }
        for entry in &discarded {
            let end = if entry.message.expires_at <= self.now.time { Kind::Expired } else { Kind::Discarded };
            self.take(device, mailbox, entry, end)?;
        }
        if let Some(oldest) = oldest.filter(|_| after == MessageId::default()) {
            mailbox.starts_at(oldest);
            mailbox.earliest_expiry = earliest_expiry;
        }
        Ok(discarded.len())
    }

    /// Takes out the mail whose time is up, and saves the record if any may have been.
    pub fn expire(&mut self, device: DeviceId, record: &mut Device) -> Result<usize, Fault> {
        let now = self.now.time;
        if !record.mailbox.may_hold_expired(now) {
            return Ok(0);
        }
        record.mailbox.searched_at = now;
        let expired = self.discard(device, &mut record.mailbox, MessageId::default(), |entry| {
            entry.message.expires_at <= now
        })?;
        self.counters.messages(Outcome::Expired).add(expired);
        self.settle_round(device, record)?;
        self.save(device, record).map(|()| expired)
    }
}
