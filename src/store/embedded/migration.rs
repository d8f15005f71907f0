//! Brings a data directory of format 1 or 2 up to date.
//!
//! The records are copied to a new database, and the old one is left unchanged. Writing the `format` file is the commit
//! point: before it the directory still belongs to the old version, and after it only a rename remains.
//!
//! Those formats had no journals, no index of deadlines and no partitions. A device's newest message was in its
//! own record, every payload was in its entry, and a broadcast's holders were one count. Format 1 also lacks the
//! metadata and devices' check-ins. Its times are the calendar's, as a new timeline's are.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize};

use super::cache::Change;
use super::checkpoint::with_index;
use super::database::Database;
use super::directory::Directory;
use super::disk::Tables;
use super::error::StorageError;
use super::inspection::check_manifests;
use super::keys;
use super::watermark::Watermark;
use crate::config::Settings;
use crate::mailbox::absence::CheckIns;
use crate::mailbox::counts::{self, Counts};
use crate::mailbox::records::{
    Audience, Broadcast, Device, Entry, FanOut, Mailbox, Member, PayloadPlace, Subscription,
};
use crate::mailbox::{Key, census};
use crate::model::{Address, DeviceId, Message, MessageId, Origin, Stripe, Timestamp, Urgency, WakeAddress};
use crate::store::SleepState;

const OLD_KEYSPACES: [&str; 4] = ["devices", "mail", "subscriptions", "streams"];
const OLD_MAIL: usize = 1;
const OLD_SUBSCRIPTIONS: usize = 2;

const BATCH_BYTES: usize = 4 << 20;
const REPORT_EVERY: Duration = Duration::from_secs(2);

/// Does nothing if the directory is up to date.
pub fn migrate(directory: &mut Directory, settings: &Settings) -> Result<(), StorageError> {
    let store = directory.store();
    let migrated = directory.migrated_store();
    if let Some(format) = directory.old_format() {
        tracing::info!(
            "migrating {} from format {format}; that needs room for a copy of its store",
            directory.path().display()
        );
        remove(&migrated)?;
        if store.exists() {
            copy(directory, settings.embedded.cache.bytes()).inspect_err(|_| _ = remove(&migrated))?;
        }
        directory.sync()?;
        directory.write_format()?;
        tracing::info!("migrated {}", directory.path().display());
    }
    if migrated.exists() {
        remove(&store)?;
        fs::rename(migrated, store)?;
    }
    Ok(())
}

fn remove(folder: &Path) -> std::io::Result<()> {
    if folder.exists() { fs::remove_dir_all(folder) } else { Ok(()) }
}

fn copy(directory: &Directory, cache_bytes: usize) -> Result<(), StorageError> {
    check_manifests(&directory.store())?;
    let old = Database::open_keyspaces(&directory.store(), cache_bytes, &OLD_KEYSPACES)?;
    let watermark = Watermark::open(&directory.watermark(), &old)?;
    let new = Database::open(&directory.migrated_store(), cache_bytes)?;
    let mut migration = Migration {
        old: &old,
        new: &new,
        changes: Vec::new(),
        bytes: 0,
        holders: BTreeMap::new(),
        references: BTreeMap::new(),
        census: BTreeMap::new(),
    };

    let estimate = old.keyspaces.iter().map(|keyspace| keyspace.approximate_len()).sum::<usize>().max(1);
    let mut report_at = Instant::now() + REPORT_EVERY;
    for (count, record) in old.keyspaces.iter().flat_map(|keyspace| keyspace.iter()).enumerate() {
        let (key, value) = record.into_inner()?;
        migration.record(Key::parse(&key).ok_or(StorageError::DamagedRecord)?, &value)?;
        if Instant::now() >= report_at {
            tracing::info!(
                "migrating: {count} records copied, at least {}%",
                (100 * count / estimate).min(99)
            );
            report_at = Instant::now() + REPORT_EVERY;
        }
    }
    migration.finish()?;
    watermark.copy_to(&new)
}

struct Migration<'a> {
    old: &'a Database,
    new: &'a Database,
    changes: Vec<Change>,
    bytes: usize,
    holders: BTreeMap<Key, u32>,
    references: BTreeMap<MessageId, u32>,
    census: BTreeMap<Key, Counts>,
}

impl Migration<'_> {
    fn record(&mut self, key: Key, value: &[u8]) -> Result<(), StorageError> {
        match key.kind() {
            b'd' => self.device(key, postcard::from_bytes(value)?),
            b'm' => self.entry(DeviceId(key.part(1)), postcard::from_bytes(value)?),
            b'a' => self.audience(key, postcard::from_bytes(value)?),
            b'f' => self.fan_out(key.last_id(), postcard::from_bytes(value)?),
            b'j' => {
                let OldMember { joined_at, apps } = postcard::from_bytes(value)?;
                self.put(key, &Member { joined_at, apps }, &[])
            }
            b's' => {
                let (address, joined_at, is_shared) = postcard::from_bytes(value)?;
                self.put(key, &Subscription { address, joined_at, is_shared, app: None }, &[])
            }
            // Broadcasts are copied once their holders have been counted.
            b'b' | b'h' => Ok(()),
            _ if key == keys::WATERMARK || key == keys::GARBAGE => Ok(()),
            _ => self.put(key, &(), value),
        }
    }

    fn device(&mut self, key: Key, old: OldDevice) -> Result<(), StorageError> {
        let OldDevice {
            seen_at,
            subscriptions,
            wake,
            sleep_state,
            mailbox: old_mailbox,
            joined_at,
            min_urgency_when_active,
            check_ins,
        } = old;
        let OldMailbox {
            newest,
            after,
            earliest_expiry,
            min_urgency,
            searched_at,
            by_urgency,
            by_subscription,
        } = old_mailbox;
        let mut mailbox = Mailbox { min_urgency, by_urgency, by_subscription, ..Mailbox::default() };
        if !mailbox.is_empty() {
            // The mailbox's highest id is not looked up. New mail replaces this upper bound with the real one.
            mailbox.after = after;
            mailbox.newest = MessageId(u64::MAX);
            mailbox.earliest_expiry = earliest_expiry;
            mailbox.searched_at = searched_at;
        }
        if let Some(entry) = newest {
            self.entry(DeviceId(key.suffix()), entry)?;
        }
        let joined_at = std::array::from_fn(|index| joined_at.get(index).copied().unwrap_or_default());
        let record = Device {
            seen_at,
            subscriptions,
            wake,
            sleep_state,
            mailbox,
            joined_at,
            min_urgency_when_active,
            check_ins,
            ..Device::default()
        };
        let (census_key, amounts) = census::counts_of(DeviceId(key.suffix()), record.header());
        for (field, amount) in amounts {
            counts::add_to(self.census.entry(census_key).or_default(), field, amount);
        }
        self.put(key, &record, &[])
    }

    fn entry(
        &mut self,
        device: DeviceId,
        OldEntry { id, message, origin }: OldEntry,
    ) -> Result<(), StorageError> {
        let mut entry = Entry::new(&message, origin);
        let mut inline = &[][..];
        match entry.payload_place() {
            PayloadPlace::Inline => inline = &message.payload,
            PayloadPlace::Separate => self.put(Key::PAYLOADS.device(device).id(id), &(), &message.payload)?,
            PayloadPlace::Broadcast(broadcast) => {
                entry.payload_bytes = self.broadcast(broadcast)?.message.payload.len();
                let holders =
                    self.holders.entry(Key::HOLDERS.id(broadcast).stripe(device.stripe())).or_default();
                *self.references.entry(broadcast).or_default() += u32::from(*holders == 0);
                *holders += 1;
            }
        }
        self.put(Key::MAIL.device(device).id(id), &entry, inline)
    }

    fn audience(
        &mut self,
        key: Key,
        OldAudience { sender_key, .. }: OldAudience,
    ) -> Result<(), StorageError> {
        let mut audience = Audience::new(sender_key);
        for record in
            self.old.keyspaces[OLD_SUBSCRIPTIONS].prefix(Key::MEMBERS.with(&key.bytes()[1..]).bytes())
        {
            let (key, value) = record.into_inner()?;
            let device = DeviceId(*key.last_chunk().ok_or(StorageError::DamagedRecord)?);
            audience.add(device, postcard::from_bytes::<OldMember>(&value)?.joined_at);
        }
        self.put(key, &audience, &[])
    }

    /// The whole fan-out is assigned to one partition, until recovery splits it up.
    fn fan_out(&mut self, id: MessageId, reached: Option<DeviceId>) -> Result<(), StorageError> {
        let address: Address = self.broadcast(id)?.message.address;
        let audience = self.old.keyspaces[OLD_SUBSCRIPTIONS].get(Key::AUDIENCES.address(&address).bytes())?;
        let members = audience
            .map_or(Ok(0), |value| postcard::from_bytes(&value).map(|old: OldAudience| old.members))?;
        let next = DeviceId(
            reached.map_or(0, |device| u128::from_be_bytes(device.0).saturating_add(1)).to_be_bytes(),
        );
        *self.references.entry(id).or_default() += 1;
        let fan_out = FanOut { address, next, end: Stripe::END, joined_before: id, members, recipients: 0 };
        self.put(Key::FAN_OUTS.id(id).stripe(Stripe(0)), &fan_out, &[])
    }

    fn broadcast(&self, id: MessageId) -> Result<Broadcast, StorageError> {
        let value = self.old.keyspaces[OLD_MAIL]
            .get(Key::BROADCASTS.id(id).bytes())?
            .ok_or(StorageError::DamagedRecord)?;
        let OldBroadcast { message, only } = postcard::from_bytes(&value)?;
        Ok(Broadcast::new(message, only))
    }

    fn finish(mut self) -> Result<(), StorageError> {
        for (key, counts) in std::mem::take(&mut self.census) {
            self.put(key, &counts, &[])?;
        }
        for (key, count) in std::mem::take(&mut self.holders) {
            self.put(key, &count, &[])?;
        }
        for (id, count) in std::mem::take(&mut self.references) {
            self.put(Key::BROADCASTS.id(id).stripe(Stripe(0)), &self.broadcast(id)?, &[])?;
            self.put(Key::REFERENCES.id(id).stripe(Stripe(0)), &count, &[])?;
        }
        self.commit()
    }

    fn put(&mut self, key: Key, value: &impl Serialize, trailer: &[u8]) -> Result<(), StorageError> {
        let value = [&postcard::to_allocvec(value)?, trailer].concat();
        self.bytes += size_of::<Change>() + value.len();
        self.changes.push(Change { key, old: None, new: Some(value.into()) });
        if self.bytes >= BATCH_BYTES { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<(), StorageError> {
        self.bytes = 0;
        self.new.commit(&with_index(std::mem::take(&mut self.changes))?.0)
    }
}

#[derive(Deserialize)]
struct OldDevice {
    seen_at: Timestamp,
    subscriptions: u32,
    wake: Option<WakeAddress>,
    sleep_state: SleepState,
    mailbox: OldMailbox,
    #[serde(deserialize_with = "default_if_missing")]
    joined_at: Vec<MessageId>,
    #[serde(deserialize_with = "default_if_missing")]
    min_urgency_when_active: Option<Urgency>,
    #[serde(deserialize_with = "default_if_missing")]
    check_ins: CheckIns,
}

#[derive(Deserialize)]
struct OldMailbox {
    newest: Option<OldEntry>,
    after: MessageId,
    earliest_expiry: Timestamp,
    min_urgency: Urgency,
    searched_at: Timestamp,
    by_urgency: [u32; 4],
    by_subscription: Vec<([u8; 8], u32)>,
}

#[derive(Deserialize)]
struct OldEntry {
    id: MessageId,
    /// The payload is empty if the message came by broadcast.
    message: Message,
    origin: Origin,
}

#[derive(Deserialize)]
struct OldBroadcast {
    message: Message,
    #[serde(deserialize_with = "default_if_missing")]
    only: Option<String>,
}

#[derive(Deserialize)]
struct OldMember {
    joined_at: MessageId,
    #[serde(deserialize_with = "default_if_missing")]
    apps: Vec<(MessageId, String)>,
}

#[derive(Deserialize)]
struct OldAudience {
    members: u64,
    _sum: DeviceId,
    sender_key: Bytes,
}

/// Deserializes an optional trailing field, which older records lack.
fn default_if_missing<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}
