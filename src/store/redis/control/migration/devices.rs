//! Moves the devices of format 1. Each is restored as in a copy between stores, and then its old keys are deleted.
//! So an interrupted migration resumes with the remaining devices, and Redis never holds much data twice.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::format1::{Packed, Reader, address_name, urgency};
use super::old_keys::{StepError, query};
use crate::mailbox::records::Broadcast;
use crate::mailbox::{IdSequence, Operation};
use crate::model::{Address, AppEnvelope, DeviceId, Mail, Message, MessageId, Origin, Timestamp};
use crate::store::redis::error::DamageError;
use crate::store::redis::keys::Bucket;
use crate::store::redis::retrying_client::RetryingClient;
use crate::store::{Attempts, Profile, Request, SleepState, SubscriptionInfo};

const DEVICES_PER_STEP: usize = 64;
const PAYLOADS_PER_READ: usize = 256;

/// Each address's broadcasts that had yet to reach everyone, oldest first.
pub type Unfinished = BTreeMap<Address, Vec<(MessageId, Broadcast)>>;

pub async fn read_unfinished(
    client: &RetryingClient,
    bucket: Bucket,
    address: &Address,
) -> Result<Vec<(MessageId, Broadcast)>, StepError> {
    let entries: Vec<Vec<u8>> =
        query(client, bucket, "LRANGE", &[b"f", &address_name(address)], &["0", "-1"]).await?;
    let read = |entry: &Vec<u8>| {
        let entry = Packed::read(entry)?;
        let message = entry.bytes(1)?.message(entry.bytes(2)?.0)?;
        let only = entry.bytes(3)?.text()?;
        Some((entry.bytes(0)?.id()?, Broadcast::new(message, (!only.is_empty()).then_some(only))))
    };
    entries.iter().map(read).collect::<Option<_>>().ok_or(StepError::Damaged(DamageError::Broadcast(bucket)))
}

pub struct DeviceMover<'a> {
    pub client: &'a RetryingClient,
    pub unfinished: Unfinished,
    /// Ids for the copies of the unfinished broadcasts.
    pub ids: Cell<IdSequence>,
    pub moved: Cell<usize>,
}

impl DeviceMover<'_> {
    pub async fn move_bucket(&self, bucket: Bucket) -> Result<(), StepError> {
        let client = self.client;
        let last = (DEVICES_PER_STEP - 1).to_string();
        loop {
            let names: Vec<Vec<u8>> = query(client, bucket, "ZRANGE", &[b"due"], &["0", &last]).await?;
            if names.is_empty() {
                return Ok(());
            }
            let devices =
                names.iter().filter_map(|name| Some(DeviceId(name.strip_prefix(b"d")?.try_into().ok()?)));
            let old_keys = try_join_all(devices.map(|device| self.move_device(bucket, device))).await?;
            let mut script = client.script(bucket);
            for name in old_keys.into_iter().flatten() {
                script.add("UNLINK", client.node.keys.named(bucket, name));
            }
            script.add("ZREM", client.key(bucket, "due")).args = names;
            client.run::<()>(bucket, script).await?;
        }
    }

    /// Restores one device in the new format, and returns the names of its old keys.
    async fn move_device(&self, bucket: Bucket, device: DeviceId) -> Result<Vec<Vec<u8>>, StepError> {
        let client = self.client;
        let name = |letter: &[u8]| [letter, &device.0].concat();
        let damaged = || StepError::Damaged(DamageError::Device(uuid::Uuid::from_bytes(device.0)));
        let mut script = client.script(bucket);
        script.add("GET", client.node.keys.named(bucket, name(b"d")));
        script.add("HGETALL", client.node.keys.named(bucket, name(b"s")));
        script.add("ZRANGE", client.node.keys.named(bucket, name(b"m"))).arg(0).arg(-1);
        type Stored = (Option<Vec<u8>>, Vec<(Vec<u8>, Vec<u8>)>, Vec<Vec<u8>>);
        let (record, subscriptions, heads): Stored = client.run(bucket, script).await?;
        let payload_names = Vec::from_iter(
            heads.iter().map(|head| [&name(b"p"), head.get(..8).unwrap_or_default()].concat()),
        );

        let record = record.map(|record| Packed::read(&record).ok_or_else(damaged)).transpose()?;
        // A device that has only ever signed in has nothing to keep.
        if let Some(record) = record.filter(|record| record.is_true(0)) {
            let mut profile = read_record(&record).ok_or_else(damaged)?;
            profile.page.mail = self.read_mail(bucket, heads, &payload_names).await?.ok_or_else(damaged)?;
            for (address, subscription) in subscriptions {
                let (mut subscription_info, reached) =
                    read_subscription(address, &subscription).ok_or_else(damaged)?;
                if let Some(reached) = reached {
                    let key: Option<Vec<u8>> = query(
                        client,
                        subscription_info.address.digest[0],
                        "GET",
                        &[b"k", &address_name(&subscription_info.address)],
                        &[],
                    )
                    .await?;
                    // A subscription that was never answered may have no key, and then nobody can send to it.
                    let Some(key) = key else { continue };
                    subscription_info.sender_key = Some(key.into());
                    self.add_unfinished(&subscription_info, reached, &mut profile.page.mail);
                }
                profile.subscriptions.push(subscription_info);
            }
            profile.subscriptions.sort_by_key(|subscription_info| subscription_info.since);
            client
                .node
                .execute(Operation::Request(Request::Restore { device, profile: profile.into() }))
                .await?;
            self.moved.update(|moved| moved + 1);
        }
        Ok([b"d", b"s", b"m", b"c"].into_iter().map(|letter| name(letter)).chain(payload_names).collect())
    }

    /// Returns `None` if any message is damaged.
    async fn read_mail(
        &self,
        bucket: Bucket,
        heads: Vec<Vec<u8>>,
        names: &[Vec<u8>],
    ) -> Result<Option<Vec<Mail>>, StepError> {
        let client = self.client;
        let mut stored = Vec::new();
        for names in names.chunks(PAYLOADS_PER_READ) {
            let mut script = client.script(bucket);
            for name in names {
                script.add("GET", client.node.keys.named(bucket, name));
            }
            stored.extend(client.run::<Vec<Option<Vec<u8>>>>(bucket, script).await?);
        }
        let mut mailbox = Vec::new();
        for (head, stored) in heads.into_iter().zip(stored) {
            let Some(mut mail) = stored.and_then(|stored| read_message(head, &stored)) else {
                return Ok(None);
            };
            if let Some(broadcast) = mail.origin.broadcast() {
                let payload: Option<Vec<u8>> =
                    query(client, bucket, "HGET", &[b"b", &broadcast.0.to_be_bytes()], &["payload"]).await?;
                let Some(payload) = payload else { return Ok(None) };
                Arc::make_mut(&mut mail.message).payload = Bytes::from(payload);
            }
            mailbox.push(mail);
        }
        Ok(Some(mailbox))
    }

    /// Adds to a member's mailbox the unfinished broadcasts that come after `reached`, the last one that it had got.
    fn add_unfinished(
        &self,
        subscription_info: &SubscriptionInfo,
        reached: MessageId,
        mailbox: &mut Vec<Mail>,
    ) {
        let owed = self.unfinished.get(&subscription_info.address).into_iter().flatten();
        for (broadcast, Broadcast { message, only, .. }) in
            owed.filter(|(id, broadcast)| *id > reached && !broadcast.message.is_live_only())
        {
            for (message, origin) in crate::mailbox::copies_of_broadcast(
                &subscription_info.apps,
                *broadcast,
                &Arc::new(message.clone()),
                only.as_deref(),
            ) {
                mailbox.retain(|mail| {
                    message.collapse_key.is_none() || mail.message.collapse_key != message.collapse_key
                });
                let mut ids = self.ids.get();
                mailbox.push(Mail { id: ids.next(), message, origin });
                self.ids.set(ids);
            }
        }
    }
}

fn read_record(record: &Packed) -> Option<Profile> {
    let sleep_state = match record.number(5)? {
        0 => SleepState::Awake,
        1 => SleepState::Asleep,
        _ => SleepState::Waking(Attempts {
            count: record.number(6)? as u8,
            last_at: Timestamp(record.number(7)?),
        }),
    };
    let wake = record.bytes(4)?.0;
    let min_urgency_when_active = record.number(10);
    Some(Profile {
        is_stored: true,
        seen_at: Timestamp(record.number(1)?),
        wake: if wake.is_empty() { None } else { Some(postcard::from_bytes(&wake).ok()?) },
        sleep_state,
        min_urgency: urgency(min_urgency_when_active.or(record.number(9))?)?,
        is_idle: min_urgency_when_active.is_some(),
        ..Profile::default()
    })
}

/// Parses a subscription. For a shared address it also returns the last broadcast that had reached the device.
fn read_subscription(address: Vec<u8>, stored: &[u8]) -> Option<(SubscriptionInfo, Option<MessageId>)> {
    let stored = Packed::read(stored)?;
    let apps = stored
        .list(2)
        .map(|app| app.and_then(|mut app| Some((app.id()?, app.text()?))))
        .collect::<Option<_>>()?;
    let subscription_info = SubscriptionInfo {
        address: Reader::new(address).address()?,
        since: stored.bytes(0)?.id()?,
        sender_key: None,
        app: None,
        apps,
        waiting: 0,
    };
    Some((subscription_info, stored.bytes(1).and_then(|mut reached| reached.id())))
}

/// Parses a message. A broadcast's payload is left empty, since it is stored apart.
fn read_message(head: Vec<u8>, stored: &[u8]) -> Option<Mail> {
    let mut head = Reader::new(head);
    let stored = Packed::read(stored)?;
    let id = head.id()?;
    let broadcast = stored.bytes(1)?.id();
    let app = stored.bytes(2)?.text()?;
    let message: Message = head.message(stored.bytes(0)?.0)?;
    let origin = if app.is_empty() {
        broadcast.map_or(Origin::Direct, Origin::Broadcast)
    } else {
        Origin::App(
            AppEnvelope { app, broadcast, receipt: postcard::from_bytes(&stored.bytes(3)?.0).ok() }.into(),
        )
    };
    Some(Mail { id, message: message.into(), origin })
}
