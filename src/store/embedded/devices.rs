//! A device's comings and goings: sign-in, sleep, the wake-ups that it is owed, and being forgotten.

use super::Fault;
use super::ledger::Ledger;
use super::records::{Device, Key, Rest};
use crate::model::{DeviceId, MessageId, Urgency};
use crate::store::{Answer, Attempts, Notice, Refusal, Reply, Wake, WakeChange, touch_interval};

impl Device {
    /// Whether there is anything to remember. A device with nothing costs no disk.
    fn is_blank(&self) -> bool {
        self.subscriptions == 0 && self.wake.is_none() && self.mailbox.is_empty()
    }
}

impl Ledger {
    pub fn load(&self, device: DeviceId) -> Result<Option<Device>, Fault> {
        self.tables.get(Key::DEVICES.device(device))
    }

    pub fn load_or_new(&self, device: DeviceId) -> Result<Device, Fault> {
        Ok(self.load(device)?.unwrap_or_else(|| Device { seen_at: self.now.time, ..Device::default() }))
    }

    pub fn save(&mut self, device: DeviceId, record: &Device) -> Result<(), Fault> {
        if record.is_blank() {
            self.tables.remove(Key::DEVICES.device(device));
            return Ok(());
        }
        self.sweeper.expect(device, record, self.now);
        self.tables.put(Key::DEVICES.device(device), record)
    }

    pub fn sign_in(&mut self, device: DeviceId, wake: WakeChange, page_bytes: usize) -> Result<Reply, Fault> {
        let mut record = self.load_or_new(device)?;
        let mut changed = record.rest != Rest::Awake
            || self.now.time.since(record.seen_at) > touch_interval(*self.settings.limits.absence);
        if let WakeChange::Set(wake) = wake {
            // A full store takes no new device, which then simply stays connected.
            let wake = wake.map(|wake| *wake).filter(|_| !record.is_blank() || self.admit().is_ok());
            changed |= record.wake != wake;
            record.wake = wake;
        }
        let mut page = self.page(device, &record.mailbox, MessageId::default(), page_bytes)?;
        if let Some(first) = page.mail.first()
            && record.mailbox.earliest_expiry > self.now.time
        {
            changed |= record.mailbox.starts_at(first.id);
        }
        if changed {
            (record.seen_at, record.rest) = (self.now.time, Rest::Awake);
            self.save(device, &record)?;
        }
        page.wake = record.wake.map(Box::new);
        Ok(Ok(Answer::Page(page)))
    }

    pub fn touch(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        if let Some(record) = self.load(device)? {
            self.save(device, &Device { seen_at: self.now.time, rest: Rest::Awake, ..record })?;
        }
        Ok(Ok(Answer::Done))
    }

    pub fn forget(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        if let Some(mut record) = self.load(device)? {
            self.discard(device, &mut record.mailbox, MessageId::default(), |_| true)?;
            for address in self.subscriptions(device)? {
                self.leave(device, &address)?;
            }
            self.tables.remove(Key::DEVICES.device(device));
        }
        Ok(Ok(Answer::Done))
    }

    pub fn sleep(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        let Some(mut record) = self.load(device)?.filter(|record| record.wake.is_some()) else {
            return Ok(Err(Refusal::Unknown));
        };
        self.expire(device, &mut record)?;
        if !record.mailbox.is_empty() {
            return Ok(Err(Refusal::MailWaiting));
        }
        self.save(device, &Device { seen_at: self.now.time, rest: Rest::Asleep, ..record })?;
        Ok(Ok(Answer::Done))
    }

    /// Starts a round of wake-ups for mail just added. Mail that closely follows a datagram shares it.
    pub fn owe_wake(&mut self, device: DeviceId, record: &mut Device, urgency: Urgency) {
        let burst = self.settings.wakeup.retries.first().unwrap_or(&self.settings.wakeup.idle_close);
        let starts = match record.rest {
            Rest::Awake => false,
            Rest::Asleep => true,
            Rest::Waking(sent) => sent.count > 0 && self.now.time.since(sent.last_at) >= **burst,
        };
        if starts && urgency >= Urgency::WAKES {
            record.rest = Rest::Waking(Attempts::default());
            self.announce_wake(device, record);
        }
    }

    pub fn announce_wake(&mut self, device: DeviceId, record: &Device) {
        if let (Rest::Waking(attempts), Some(address)) = (record.rest, &record.wake) {
            self.outlet.send(Notice::Wake(device, Wake::Owed(address.clone().into(), attempts)));
        }
    }

    pub fn claim_wake(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        let mut wake = Wake::Settled;
        if let Some(mut record) = self.load(device)? {
            self.expire(device, &mut record)?;
            if let (Rest::Waking(sent), Some(address)) = (record.rest, &record.wake) {
                let attempts = Attempts { count: sent.count.saturating_add(1), last_at: self.now.time };
                wake = Wake::Claimed(address.clone().into(), attempts);
                record.rest = Rest::Waking(attempts);
                self.save(device, &record)?;
            }
        }
        self.outlet.send(Notice::Wake(device, wake));
        Ok(Ok(Answer::Done))
    }
}
