//! Reads a device whole, and writes one that comes from another store.

use bytes::Bytes;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Broadcast, Device, Key, Member, Subscription, device_in};
use crate::model::{Address, DeviceId, Mail, Message, MessageId, Services};
use crate::store::{Answer, Contents, Holding, Profile, Refusal, Reply, Selection};

const DEVICES_PER_ANSWER: usize = 1024;

impl Ledger {
    /// A place is the last device listed.
    pub fn contents(&self, from: Option<Bytes>) -> Result<Reply, Fault> {
        let after = from.as_deref().and_then(device_in).map(|device| Key::DEVICES.device(device));
        let records =
            self.tables.scan::<()>(Key::DEVICES, Key::DEVICES.after(after)).take(DEVICES_PER_ANSWER);
        let devices = records
            .map(|record| device_in(&record?.0).ok_or(Fault::Damaged))
            .collect::<Result<Vec<_>, _>>()?;
        let extents = if from.is_none() { self.extents()? } else { Vec::new() };
        let streams = extents.iter().filter(|extent| extent.items > 0).map(|extent| extent.stream).collect();
        let next = devices.last().map(|device| device.0.to_vec().into());
        Ok(Ok(Answer::Contents(
            Contents { devices, streams, is_fanning_out: !self.fan_outs.is_empty(), next }.into(),
        )))
    }

    pub fn inspect(&self, device: DeviceId, page_bytes: usize) -> Result<Reply, Fault> {
        let Some(mut record) = self.load(device)? else { return Ok(Err(Refusal::Unknown)) };
        let mut subscriptions = Vec::new();
        for Subscription { address, joined_at, is_shared } in self.subscriptions(device)? {
            let waiting = record.mailbox.count_for(&address);
            let mut holding =
                Holding { address, since: joined_at, sender_key: None, apps: Vec::new(), waiting };
            if is_shared {
                let member: Option<Member> =
                    self.tables.get(Key::MEMBERS.address(&address).device(device))?;
                holding.apps = member.ok_or(Fault::Damaged)?.apps;
                holding.sender_key = Some(self.audience(&address)?.ok_or(Fault::Damaged)?.sender_key);
            }
            subscriptions.push(holding);
        }
        subscriptions.sort_by_key(|holding| holding.since);
        let (least_wanted, is_idle) = (record.asked_for(), record.wanted_unless_idle.is_some());
        record.want(Default::default(), false);
        let page = self.page(device, &record.mailbox, Selection::of(Services(u8::MAX), page_bytes))?;
        let waiting_by_urgency = record.mailbox.by_urgency;
        let (waiting, Device { seen_at, wake, rest, .. }) =
            (record.mailbox.count(Default::default()), record);
        let profile = Profile {
            is_stored: true,
            seen_at,
            node: None,
            wake,
            rest,
            least_wanted,
            is_idle,
            subscriptions,
            waiting,
            waiting_by_urgency,
            page,
        };
        Ok(Ok(Answer::Profile(profile.into())))
    }

    pub fn find_mail(&self, device: DeviceId, id: MessageId) -> Result<Reply, Fault> {
        let mut record = self.load(device)?.unwrap_or_default();
        record.want(Default::default(), false);
        Ok(Ok(Answer::Page(self.page(device, &record.mailbox, Selection::only(id))?)))
    }

    pub fn members(&self, address: &Address, most: usize) -> Result<Reply, Fault> {
        let prefix = Key::MEMBERS.address(address);
        let members = self.tables.scan::<()>(prefix, prefix.after(None)).take(most);
        let devices = members.map(|member| device_in(&member?.0).ok_or(Fault::Damaged));
        Ok(Ok(Answer::Members(devices.collect::<Result<_, _>>()?)))
    }

    pub fn restore(&mut self, device: DeviceId, profile: Profile) -> Result<Reply, Fault> {
        match self.admit() {
            Err(full) => return Ok(Err(full)),
            Ok(()) if self.load(device)?.is_some() => return Ok(Ok(Answer::Done)),
            Ok(()) => {}
        }
        let mut record =
            Device { seen_at: profile.seen_at, wake: profile.wake, rest: profile.rest, ..Device::default() };
        record.want(profile.least_wanted, profile.is_idle);
        for holding in profile.subscriptions {
            self.go_past(holding.since)?;
            self.add_subscription(device, &mut record, holding)?;
        }
        for Mail { id, message, origin } in profile.page.mail {
            self.go_past(id)?;
            origin.broadcast().map_or(Ok(()), |broadcast| self.hold(broadcast, &message))?;
            self.put(device, &mut record.mailbox, id, &message, origin)?;
        }
        self.save(device, &record).map(|()| Ok(Answer::Done))
    }

    fn hold(&mut self, broadcast: MessageId, message: &Message) -> Result<(), Fault> {
        self.go_past(broadcast)?;
        let holders: u64 = self.tables.get(Key::HOLDERS.id(broadcast))?.unwrap_or(0);
        if holders == 0 {
            self.tables
                .put(Key::BROADCASTS.id(broadcast), &Broadcast { message: message.clone(), only: None })?;
        }
        self.tables.put(Key::HOLDERS.id(broadcast), &(holders + 1))
    }
}
