//! Mail for an address that several devices share: stored once, then fanned out a few members at a time.
//!
//! Each step stores its place in the same batch as the mail that it adds, so after a crash the fan-out
//! resumes with no member missed and none served twice.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Audience, Broadcast, Key, Member, device_in, id_in};
use super::tables::Tables;
use crate::counters::Outcome;
use crate::model::{Address, AppEnvelope, DeviceId, Message, MessageId, Origin};
use crate::store::Refusal;

const MEMBERS_PER_STEP: usize = 256;

/// About what a broadcast adds to each member's mailbox.
const MEMBER_BYTES: u64 = 96;

/// Broadcasts of one address that may be waiting to fan out.
const UNFINISHED_MAX: usize = 10_000;

/// Unfinished broadcasts. One address's go in order; addresses take turns, so a large one delays no other.
#[derive(Default)]
pub struct FanOuts {
    /// Each broadcast with the number of members that its address had.
    queues: HashMap<Address, VecDeque<(MessageId, u64)>>,
    turns: VecDeque<Address>,
    members: u64,
}

impl FanOuts {
    pub fn recover(tables: &Tables) -> Result<Self, Fault> {
        let mut fan_outs = Self::default();
        for record in tables.scan::<Option<DeviceId>>(Key::FAN_OUTS, Key::FAN_OUTS.all()) {
            let id = id_in(&record?.0).ok_or(Fault::Damaged)?;
            let Broadcast { message, .. } = tables.get(Key::BROADCASTS.id(id))?.ok_or(Fault::Damaged)?;
            let audience: Option<Audience> = tables.get(Key::AUDIENCES.address(&message.address))?;
            fan_outs.push(message.address, id, audience.map_or(0, |audience| audience.members));
        }
        Ok(fan_outs)
    }

    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    pub fn includes(&self, address: &Address) -> bool {
        self.queues.contains_key(address)
    }

    /// The space that they will take, which is spoken for from the moment that they are accepted.
    pub fn promised_bytes(&self) -> u64 {
        self.members * MEMBER_BYTES
    }

    fn push(&mut self, address: Address, id: MessageId, members: u64) {
        self.members += members;
        if !self.includes(&address) {
            self.turns.push_back(address);
        }
        self.queues.entry(address).or_default().push_back((id, members));
    }

    fn current(&self) -> Option<MessageId> {
        self.queues.get(self.turns.front()?)?.front().map(|(id, _)| *id)
    }

    fn end_turn(&mut self, finished: bool) {
        let Some(address) = self.turns.pop_front() else { return };
        let queue = self.queues.entry(address).or_default();
        if finished {
            self.members -= queue.pop_front().map_or(0, |(_, members)| members);
        }
        if queue.is_empty() {
            self.queues.remove(&address);
        } else {
            self.turns.push_back(address);
        }
    }
}

impl Member {
    /// What it is owed of a broadcast.
    fn copies(
        &self,
        id: MessageId,
        message: &Arc<Message>,
        only: Option<&str>,
    ) -> impl Iterator<Item = (Arc<Message>, Origin)> {
        let own = self.apps.is_empty().then(|| (message.clone(), Origin::Broadcast(id)));
        let apps = self.apps.iter().filter(move |(_, name)| only.is_none_or(|only| only == name));
        let of_apps = apps.map(move |(since, name)| {
            let cover = AppEnvelope { app: name.clone(), broadcast: Some(id), receipt: None };
            (message.for_app(*since).into(), Origin::App(cover.into()))
        });
        own.into_iter().chain(of_apps).filter(move |_| self.joined_at < id)
    }
}

impl Ledger {
    pub fn start_broadcast(
        &mut self,
        broadcast: &Broadcast,
        members: u64,
    ) -> Result<Result<MessageId, Refusal>, Fault> {
        let message = &broadcast.message;
        let unfinished = self.fan_outs.queues.get(&message.address).map_or(0, VecDeque::len);
        if unfinished >= UNFINISHED_MAX {
            return Ok(Err(Refusal::FanOutBehind));
        }
        let id = self.next_id()?;
        self.tables.put(Key::BROADCASTS.id(id), broadcast)?;
        self.tables.put(Key::HOLDERS.id(id), &1u64)?;
        self.tables.put(Key::FAN_OUTS.id(id), &None::<DeviceId>)?;
        self.fan_outs.push(message.address, id, members);
        Ok(Ok(id))
    }

    pub fn broadcast(&self, id: MessageId) -> Result<Broadcast, Fault> {
        self.tables.get(Key::BROADCASTS.id(id))?.ok_or(Fault::Damaged)
    }

    /// Serves the next few members, of as many broadcasts as that takes.
    pub fn fan_out_step(&mut self) -> Result<(), Fault> {
        let mut served = 0;
        while served < MEMBERS_PER_STEP
            && let Some(id) = self.fan_outs.current()
        {
            served += 1 + self.fan_out(id)?;
        }
        Ok(())
    }

    fn fan_out(&mut self, id: MessageId) -> Result<usize, Fault> {
        let Broadcast { message, only } = self.broadcast(id)?;
        let message = Arc::new(message);
        let reached: Option<DeviceId> = self.tables.get(Key::FAN_OUTS.id(id))?.ok_or(Fault::Damaged)?;
        let prefix = Key::MEMBERS.address(&message.address);
        let is_current = message.expires_at > self.now.time || message.is_live_only();
        let wanted = if is_current { MEMBERS_PER_STEP } else { 0 };
        let members = self.tables.scan(prefix, prefix.after(reached.map(|device| prefix.device(device))));
        let members = members.take(wanted).collect::<Result<Vec<(_, Member)>, _>>()?;

        let (mut added, mut last) = (0, None);
        for (key, member) in &members {
            let device = *last.insert(device_in(key).ok_or(Fault::Damaged)?);
            for (copy, origin) in member.copies(id, &message, only.as_deref()) {
                let record = self.load(device)?.ok_or(Fault::Damaged)?;
                match self.append(device, record, &copy, origin)? {
                    Ok(_) => added += u64::from(!message.is_live_only()),
                    Err(_) => self.counters.messages(Outcome::Skipped).add(1),
                }
            }
        }
        self.tables.put(Key::HOLDERS.id(id), &(self.holders(id)? + added))?;

        let finished = members.len() < MEMBERS_PER_STEP;
        if finished {
            self.tables.remove(Key::FAN_OUTS.id(id));
            self.release(id)?;
        } else {
            self.tables.put(Key::FAN_OUTS.id(id), &last)?;
        }
        self.fan_outs.end_turn(finished);
        Ok(members.len())
    }

    /// Lets go of a broadcast, which goes with its last holder.
    pub fn release(&mut self, id: MessageId) -> Result<(), Fault> {
        match self.holders(id)? {
            holders @ 2.. => self.tables.put(Key::HOLDERS.id(id), &(holders - 1))?,
            _ => {
                self.space.freed(Key::BROADCASTS, self.broadcast(id)?.message.payload.len());
                self.tables.remove(Key::HOLDERS.id(id));
                self.tables.remove(Key::BROADCASTS.id(id));
            }
        }
        Ok(())
    }

    fn holders(&self, id: MessageId) -> Result<u64, Fault> {
        self.tables.get(Key::HOLDERS.id(id))?.ok_or(Fault::Damaged)
    }
}
