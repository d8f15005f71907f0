//! Carries out requests against the tables. It has no thread of its own, and is handed the time.
//!
//! Its methods are in the files beside this one, a file for each subject.

use std::sync::Arc;

use super::broadcast::FanOuts;
use super::maintenance::Space;
use super::records::Key;
use super::sweep::Sweeper;
use super::tables::Tables;
use super::watches::Watches;
use super::{Fault, StoreContext};
use crate::config::Settings;
use crate::counters::{Counters, Outcome};
use crate::model::{Clock, MessageId, Now, Tick};
use crate::store::{Answer, Attendance, Metadata, Notice, NoticeSink, Refusal, Reply, Request, Ticket};

/// Ids are reserved on disk this far ahead, since mail is sent to devices before it is synced.
const ID_LEASE: u64 = 1 << 32;

pub struct Ledger {
    pub tables: Tables,
    pub now: Now,
    /// To be set, not read: each pass is handed `now`.
    pub clock: Clock,
    pub metadata: Metadata,
    /// When the timeline is next brought up to date, and next stored.
    pub keep_time_at: Tick,
    pub save_time_at: Tick,
    pub sink: Box<dyn NoticeSink>,
    /// Answers that are given once the pending batch is synced.
    pub awaiting_sync: Vec<(Ticket, Answer)>,
    pub settings: Arc<Settings>,
    pub counters: Arc<Counters>,
    pub space: Arc<Space>,
    pub fan_outs: FanOuts,
    pub sweeper: Sweeper,
    pub sweep_streams_at: Tick,
    /// When the records that `tables` keeps in memory next age.
    pub age_at: Tick,
    pub watches: Watches,
    last_id: u64,
    id_ceiling: u64,
}

impl Ledger {
    /// A run must have begun. The pending batch must be synced before the first request, since it reserves this
    /// run's ids.
    pub fn open(tables: Tables, space: Arc<Space>, context: &StoreContext, now: Now) -> Result<Self, Fault> {
        // Starting from the calendar too keeps ids apart after an old backup is restored.
        let ceiling = tables.get::<MessageId>(Key::ID_CEILING)?.unwrap_or_default();
        let last_id = ceiling.0.max(now.calendar.0 << 20);
        let mut ledger = Self {
            fan_outs: FanOuts::recover(&tables)?,
            metadata: tables.get(Key::METADATA)?.ok_or(Fault::Damaged)?,
            tables,
            now,
            clock: context.clock.clone(),
            keep_time_at: now.tick,
            save_time_at: now.tick,
            sink: (context.sink)(),
            awaiting_sync: Vec::new(),
            settings: context.settings.clone(),
            counters: context.counters.clone(),
            space,
            sweeper: Sweeper::new(now, *context.settings.limits.absence),
            sweep_streams_at: now.tick,
            age_at: now.tick,
            watches: Watches::default(),
            last_id,
            id_ceiling: last_id,
        };
        ledger.next_id()?;
        ledger.keep_time()?;
        ledger.announce_versions()?;
        ledger.recover_watches()?;
        Ok(ledger)
    }

    pub fn last_id(&self) -> MessageId {
        MessageId(self.last_id)
    }

    pub fn next_id(&mut self) -> Result<MessageId, Fault> {
        self.last_id += 1;
        if self.last_id + ID_LEASE / 2 > self.id_ceiling {
            self.id_ceiling = self.last_id + ID_LEASE;
            self.tables.put(Key::ID_CEILING, &MessageId(self.id_ceiling))?;
        }
        Ok(MessageId(self.last_id))
    }

    /// Makes sure that later ids are above one from another store.
    pub fn go_past(&mut self, id: MessageId) -> Result<(), Fault> {
        self.last_id = self.last_id.max(id.0);
        self.next_id().map(drop)
    }

    /// Whether there is room for new mail, subscriptions and devices.
    pub fn admit(&self) -> Result<(), Refusal> {
        self.space.admit(self.fan_outs.promised_bytes())
    }

    pub fn serve(&mut self, request: Request, ticket: Option<Ticket>) -> Result<(), Fault> {
        let is_unstored = match &request {
            Request::Send { message, .. } => !message.changes_store(),
            Request::Multicast(multicast) => multicast.is_dry_run || !multicast.message.changes_store(),
            _ => false,
        };
        match (self.apply(request)?, ticket) {
            (_, None) => {}
            (
                Ok(answer @ (Answer::Done | Answer::Added(_) | Answer::Each(_) | Answer::Released(_))),
                Some(ticket),
            ) if !is_unstored => {
                self.awaiting_sync.push((ticket, answer));
            }
            (Ok(Answer::Run(run)), Some(ticket)) if !run.items.is_empty() => {
                self.awaiting_sync.push((ticket, Answer::Run(run)));
            }
            (reply, Some(ticket)) => self.sink.send(Notice::Reply(ticket, reply)),
        }
        Ok(())
    }

    fn apply(&mut self, request: Request) -> Result<Reply, Fault> {
        match request {
            Request::Find { devices } => self.find_device(&devices),
            Request::SignIn { device, wake, selection, is_new_channel } => {
                self.sign_in(device, wake, selection, is_new_channel)
            }
            Request::Touch { device } => self.touch(device),
            Request::Fetch { device, selection } => self.fetch(device, selection),
            Request::Ack { device, ids } => self.clear(device, &ids, Outcome::Acknowledged),
            Request::HoldBelow { device, urgency } => self.hold_below(device, urgency),
            Request::Idle { device, is_idle } => self.set_idle(device, is_idle),
            Request::Sleep { device } => self.sleep(device),
            Request::Wake { device } => self.wake(device),
            Request::ClaimWake { device, counts } => self.claim_wake(device, counts),
            Request::CountWake { device, attempts } => self.count_wake(device, attempts),
            Request::Subscribe { device, address, sender_key } => {
                self.subscribe(device, &address, sender_key)
            }
            Request::Unsubscribe { device, address } => self.unsubscribe(device, &address),
            Request::Subscriptions { device } => self.addresses(device),
            Request::Forget { device } => self.forget(device),
            Request::DropService { device, service } => self.resign(device, service),
            Request::Members { address, most } => self.members(&address, most),
            Request::SenderKey { address } => self.sender_key(&address),
            Request::Publish { message } => self.publish(message),
            Request::Send { device, since, message } => self.send(device, since, message),
            Request::Withdraw { device, id } => self.clear(device, &[id], Outcome::Withdrawn),
            Request::Versions => Ok(Ok(Answer::Versions(self.versions()?))),
            Request::SetVersion { name, version } => self.set_version(name, version),
            Request::Multicast(multicast) => self.multicast(*multicast),
            Request::Announce { message, only } => self.announce(*message, only),
            Request::Follow { app, topic } => self.follow(*app, &topic),
            Request::Unfollow { app, topic } => self.unfollow(&app, &[topic]),
            Request::UnregisterApp { app } => self.retire(&app),
            Request::Upstream { app, stream, item, data } => self.upstream(&app, stream, &item, &data),
            Request::Append { stream, item } => {
                self.admit().map_or_else(|full| Ok(Err(full)), |()| self.append_item(stream, &item, false))
            }
            Request::Issue { receipt } => self.issue(receipt),
            Request::Read { stream, from, most } => self.read_items(stream, from, most),
            Request::Remove { stream, positions } => self.remove_items(stream, &positions),
            Request::Trim { stream, before } => self.trim(stream, before),
            Request::Measure { stream } => self.measure(stream),
            Request::Note { event } => self.take_note(event),
            Request::Watch { monitor, watch, .. } => self.set_watch(monitor, watch),
            Request::ClaimMonitor { monitor, attendance } => {
                self.attend(monitor, attendance != Attendance::Leave)
            }
            Request::Put { namespace, label, value } => self.shelve(namespace, label, value),
            Request::Scan { namespace, after } => self.browse(namespace, after),
            Request::Swap { namespace, label, old, new } => self.swap(namespace, label, old, new),
            Request::Metadata => Ok(Ok(Answer::Metadata(self.metadata.clone().into()))),
            Request::SetMetadata { metadata, time } => self.set_metadata(*metadata, time),
            Request::Rotation => Ok(Ok(Answer::Rotation(self.metadata.secret.map(|secret| secret.since)))),
            Request::Contents { from } => self.contents(from),
            Request::Inspect { device, page_bytes } => self.inspect(device, page_bytes),
            Request::FindMail { device, id } => self.find_mail(device, id),
            Request::Restore { device, profile } => self.restore(device, *profile),
            Request::Disconnect { device } => {
                self.sink.send(Notice::Disconnect(device));
                Ok(Ok(Answer::Done))
            }
            // No other node is there to care.
            Request::Leave { .. } | Request::Release { .. } => Ok(Ok(Answer::Done)),
        }
    }
}
