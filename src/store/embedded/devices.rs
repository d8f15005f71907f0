//! A device's comings and goings: sign-in, sleep, the wake-ups that it is owed, and being forgotten.

use super::Fault;
use super::ledger::Ledger;
use super::records::{Device, Key};
use crate::config::Wakeup;
use crate::model::{Detail, DeviceId, Kind, MessageId, Service, Urgency};
use crate::store::absence::CheckIns;
use crate::store::{
    Answer, Attempts, Held, Notice, Refusal, Reply, Rest, Selection, Wake, WakeChange, touch_interval,
};

impl Device {
    /// Ends a round of wake-ups once the mail that it was for has gone. A check-in needs no mail.
    pub fn settle_wake(&mut self) {
        let is_owed_check_in = self.check_ins.count > 0 && self.awaits_first_datagram();
        if matches!(self.rest, Rest::Waking(_))
            && !is_owed_check_in
            && !self.mailbox.has_wanted(Urgency::WAKES)
        {
            self.rest = Rest::Asleep;
        }
    }

    pub fn awaits_first_datagram(&self) -> bool {
        matches!(self.rest, Rest::Waking(Attempts { count: 0, .. }))
    }
}

impl Ledger {
    pub fn load(&self, device: DeviceId) -> Result<Option<Device>, Fault> {
        self.tables.get(Key::DEVICES.device(device))
    }

    /// A record for a device that has none. It costs no disk until there is something in it to save.
    pub fn blank(&self) -> Device {
        Device { seen_at: self.now.time, ..Device::default() }
    }

    pub fn find_device(&self, devices: &[DeviceId]) -> Result<Reply, Fault> {
        for device in devices {
            if self.load(*device)?.is_some() {
                return Ok(Ok(Answer::Device(*device)));
            }
        }
        Ok(Err(Refusal::Unknown))
    }

    pub fn save(&mut self, device: DeviceId, record: &Device) -> Result<(), Fault> {
        self.sweeper.expect(device, record, self.now);
        self.tables.put(Key::DEVICES.device(device), record)
    }

    pub fn sign_in(
        &mut self,
        device: DeviceId,
        wake: WakeChange,
        selection: Selection,
        is_new_channel: bool,
    ) -> Result<Reply, Fault> {
        let stored = self.load(device)?;
        // A full store takes no new device, which then simply stays connected.
        let has_room = stored.is_some() || self.admit().is_ok();
        let mut record = stored.unwrap_or_else(|| self.blank());
        let mut changed = record.rest != Rest::Awake
            || self.now.time.since(record.seen_at) > touch_interval(*self.settings.limits.absence);
        if let WakeChange::Set(wake) = wake {
            let wake = wake.map(|wake| *wake).filter(|_| has_room);
            changed |= record.wake != wake;
            record.wake = wake;
        }
        if is_new_channel && record.wanted_unless_idle.is_some() {
            record.want(record.asked_for(), false);
            changed = true;
        }
        self.note_round(device, std::mem::take(&mut record.rest), Kind::WakeAnswered)?;
        self.expire(device, &mut record)?;
        changed |= self.raise_low_water_mark(device, &mut record.mailbox)?;
        let mut page = self.page(device, &record.mailbox, selection)?;
        if changed {
            (record.seen_at, record.rest) = (self.now.time, Rest::Awake);
            self.save(device, &record)?;
        }
        page.wake = record.wake.map(Box::new);
        Ok(Ok(Answer::Page(page)))
    }

    pub fn touch(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        if let Some(record) = self.load(device)? {
            if record.rest != Rest::Awake {
                self.note(device, Kind::Awake, || Detail::None)?;
            }
            self.save(device, &Device { seen_at: self.now.time, rest: Rest::Awake, ..record })?;
        }
        Ok(Ok(Answer::Done))
    }

    pub fn forget(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        if let Some(mut record) = self.load(device)? {
            self.discard(device, &mut record.mailbox, MessageId::default(), |_| true)?;
            for subscription in self.subscriptions(device)? {
                self.leave(device, &subscription)?;
            }
            self.tables.remove(Key::DEVICES.device(device));
        }
        self.note(device, Kind::Forgotten, || Detail::None)?;
        Ok(Ok(Answer::Done))
    }

    pub fn resign(&mut self, device: DeviceId, service: Service) -> Result<Reply, Fault> {
        if let Some(mut record) = self.load(device)? {
            self.discard(device, &mut record.mailbox, MessageId::default(), |entry| {
                entry.message.address.service == service
            })?;
            for subscription in self.subscriptions(device)? {
                if subscription.address.service == service {
                    record.leave(&subscription);
                    self.leave(device, &subscription)?;
                }
            }
            self.save(device, &Device { wake: None, rest: Rest::Awake, ..record })?;
        }
        Ok(Ok(Answer::Done))
    }

    pub fn hold_below(&mut self, device: DeviceId, urgency: Urgency) -> Result<Reply, Fault> {
        self.change_wants(device, |record| record.want(urgency, record.wanted_unless_idle.is_some()))
    }

    pub fn change_wants(
        &mut self,
        device: DeviceId,
        change: impl FnOnce(&mut Device),
    ) -> Result<Reply, Fault> {
        let mut record = match (self.load(device)?, self.admit()) {
            (Some(record), _) => record,
            (None, Ok(())) => self.blank(),
            (None, Err(full)) => return Ok(Err(full)),
        };
        let (before, unless_idle) = (record.mailbox.least_wanted, record.wanted_unless_idle);
        change(&mut record);
        if (record.mailbox.least_wanted, record.wanted_unless_idle) != (before, unless_idle) {
            self.save(device, &record)?;
        }
        Ok(Ok(if record.mailbox.least_wanted < before {
            Answer::Released(Held { through: self.last_id(), below: before })
        } else {
            Answer::Done
        }))
    }

    pub fn sleep(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        let Some(mut record) = self.load(device)?.filter(|record| record.wake.is_some()) else {
            return Ok(Err(Refusal::Unknown));
        };
        self.expire(device, &mut record)?;
        if record.mailbox.has_wanted(Urgency::VeryLow) {
            return Ok(Err(Refusal::MailWaiting));
        }
        let check_ins = CheckIns::default();
        self.save(device, &Device { seen_at: self.now.time, rest: Rest::Asleep, check_ins, ..record })?;
        self.note(device, Kind::Asleep, || Detail::None)?;
        Ok(Ok(Answer::Done))
    }

    pub fn wake(&mut self, device: DeviceId) -> Result<Reply, Fault> {
        if let Some(mut record) = self.load(device)? {
            let before = record.rest;
            self.owe_wake(device, &mut record, Urgency::High);
            if record.rest != before {
                self.save(device, &record)?;
            }
        }
        Ok(Ok(Answer::Done))
    }

    /// Starts a round of wake-ups for mail just added. Mail that closely follows a datagram shares it,
    /// unless that was the last retry.
    pub fn owe_wake(&mut self, device: DeviceId, record: &mut Device, urgency: Urgency) {
        let Wakeup { retries, idle_close, .. } = &self.settings.wakeup;
        let starts = match record.rest {
            Rest::Awake => false,
            Rest::Asleep => true,
            Rest::Waking(sent) if !retries.is_empty() && usize::from(sent.count) > retries.len() => true,
            Rest::Waking(sent) => {
                sent.count > 0 && self.now.time.since(sent.last_at) >= **retries.first().unwrap_or(idle_close)
            }
        };
        if starts && urgency >= Urgency::WAKES.max(record.mailbox.least_wanted) {
            record.rest = Rest::Waking(Attempts::default());
            self.announce_wake(device, record);
        }
    }

    pub fn announce_wake(&mut self, device: DeviceId, record: &Device) {
        if let (Rest::Waking(attempts), Some(address)) = (record.rest, &record.wake) {
            self.await_last_call(device, attempts);
            self.sink.send(Notice::Wake(device, Wake::Owed(address.clone().into(), attempts)));
        }
    }

    pub fn claim_wake(&mut self, device: DeviceId, counts: bool) -> Result<Reply, Fault> {
        let mut wake = Wake::Settled;
        if let Some(mut record) = self.load(device)? {
            self.expire(device, &mut record)?;
            if let (Rest::Waking(sent), Some(address)) = (record.rest, &record.wake) {
                let attempts = Attempts { count: sent.count.saturating_add(1), last_at: self.now.time };
                wake = Wake::Claimed(address.clone().into(), attempts);
                if counts {
                    self.note_datagram(device, attempts)?;
                    self.save(device, &Device { rest: Rest::Waking(attempts), ..record })?;
                }
            }
        }
        self.sink.send(Notice::Wake(device, wake));
        Ok(Ok(Answer::Done))
    }

    pub fn count_wake(&mut self, device: DeviceId, attempts: Attempts) -> Result<Reply, Fault> {
        let Some(record) = self.load(device)? else { return Ok(Ok(Answer::Done)) };
        if matches!(record.rest, Rest::Waking(sent) if sent.count.saturating_add(1) == attempts.count)
            && record.seen_at <= attempts.last_at
        {
            self.note_datagram(device, attempts)?;
            self.save(device, &Device { rest: Rest::Waking(attempts), ..record })?;
        } else if record.rest == Rest::Awake {
            // The device was quicker than the proxy's reply. Its sign-in knew of any earlier attempt.
            self.note(device, Kind::WakeSent, || Detail::Attempts(attempts.count))?;
            if attempts.count == 1 {
                self.note_round(device, Rest::Waking(attempts), Kind::WakeAnswered)?;
            }
        }
        Ok(Ok(Answer::Done))
    }
}
