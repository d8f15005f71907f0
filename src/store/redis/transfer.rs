//! Reads a device whole, and writes one that comes from another store.

use std::rc::Rc;

use bytes::Bytes;

use super::Node;
use super::encoding::{self, Reader, Subject, id, opaque};
use super::lanes::Op;
use super::requests::GARBLED;
use crate::model::{DeviceId, Mail, Timestamp};
use crate::store::{Answer, Attempts, Contents, Holding, Profile, Refusal, Reply, Rest};

type State = (u8, u64, Vec<u8>, Vec<u8>, u8, u8, u64, u8, u8, [u32; 4]);
type Held = (Vec<u8>, Vec<u8>, u8, Vec<Vec<u8>>, u32);

impl Node {
    /// A place is a bucket, and Redis's cursor within it.
    pub(super) async fn contents(self: &Rc<Self>, from: Option<Bytes>) -> Reply {
        let from = from.unwrap_or(Bytes::from_static(b"\x000"));
        let (bucket, cursor) = from.split_first().ok_or(GARBLED)?;
        let (cursor, subjects): (Vec<u8>, Vec<Vec<u8>>) =
            self.run(*bucket, Op::new("contents").bytes(cursor)).await?;
        let next = if cursor == b"0" { bucket.checked_add(1) } else { Some(*bucket) };
        let mut contents = Contents {
            next: next.map(|bucket| [&[bucket], &cursor[..]].concat().into()),
            ..Contents::default()
        };
        for mut subject in subjects.into_iter().map(Reader::new) {
            match subject.byte() {
                Some(b'd') => contents.devices.extend(subject.device()),
                Some(b'e') => contents.streams.extend(subject.stream()),
                _ => contents.is_fanning_out = true,
            }
        }
        Ok(Answer::Contents(contents.into()))
    }

    pub(super) async fn inspect(&self, device: DeviceId, page_bytes: usize) -> Reply {
        let (state, held, (mail, through, more)): (State, Vec<Held>, _) =
            self.on(&device, Op::new("inspect").arg(page_bytes)).await?;
        let (is_stored, seen_at, epoch, wake, rest, count, last_at, least, is_idle, by_urgency) = state;
        let mut subscriptions = Vec::new();
        for (address, since, is_shared, apps, waiting) in held {
            let (address, since) =
                Reader::new(address).address().zip(Reader::new(since).id()).ok_or(GARBLED)?;
            let sender_key = match is_shared {
                0 => None,
                // One that was never answered may have no key, and then nobody can send to it.
                _ => match self.sender_key(&address).await {
                    Err(Refusal::Unknown) => continue,
                    key => Some(key?),
                },
            };
            let apps = apps.into_iter().map(Reader::new).filter_map(|mut app| Some((app.id()?, app.text()?)));
            subscriptions.push(Holding { address, since, sender_key, apps: apps.collect(), waiting });
        }
        subscriptions.sort_by_key(|holding| holding.since);
        let living = self.living.borrow();
        let profile = Profile {
            is_stored: is_stored == 1,
            seen_at: Timestamp(seen_at),
            node: living.nodes.iter().find(|node| epoch == node.epoch).map(|node| node.name.clone()),
            wake: Reader::new(wake).wake().map(|wake| *wake),
            rest: [Rest::Awake, Rest::Asleep]
                .get(usize::from(rest))
                .copied()
                .unwrap_or(Rest::Waking(Attempts { count, last_at: Timestamp(last_at) })),
            least_wanted: encoding::urgency(least).ok_or(GARBLED)?,
            is_idle: is_idle == 1,
            subscriptions,
            waiting: by_urgency.iter().sum(),
            waiting_by_urgency: by_urgency,
            page: encoding::page(mail, through, more).ok_or(GARBLED)?,
        };
        Ok(Answer::Profile(profile.into()))
    }

    pub(super) async fn restore(&self, device: DeviceId, profile: Profile) -> Reply {
        if self.masters.room.get() <= 0.0 {
            return Err(Refusal::OverQuota);
        }
        let (rest, tried) = match profile.rest {
            Rest::Awake => (0, Attempts::default()),
            Rest::Asleep => (1, Attempts::default()),
            Rest::Waking(attempts) => (2, attempts),
        };
        let wants = [profile.least_wanted as u8, profile.is_idle.into()];
        let state = [
            encoding::time(profile.seen_at),
            vec![rest, tried.count],
            encoding::time(tried.last_at),
            wants.into(),
            opaque(profile.wake.as_ref()),
        ];
        let mut ops = vec![Op::synced("restore_device").bytes(state.concat())];
        for Holding { address, since, sender_key, apps, .. } in &profile.subscriptions {
            let op = Op::synced("restore_subscription")
                .bytes(address.name())
                .bytes(id(*since))
                .arg(sender_key.is_some());
            ops.push(
                apps.iter().map(|(since, name)| [&id(*since), name.as_bytes()].concat()).fold(op, Op::bytes),
            );
        }
        for Mail { id: number, message, origin } in &profile.page.mail {
            let op = Op::synced("restore_mail")
                .bytes([&id(*number)[..], &encoding::head(message)].concat())
                .bytes(&message.payload[..]);
            let op = op.bytes(Vec::from_iter(origin.broadcast().into_iter().flat_map(id)));
            ops.push(
                op.arg(origin.envelope().map_or("", |envelope| &envelope.app))
                    .bytes(opaque(origin.receipt())),
            );
        }
        for outcome in Vec::from_iter(ops.into_iter().map(|op| self.on::<redis::Value, _>(&device, op))) {
            outcome.await?;
        }
        for Holding { address, since, sender_key, .. } in &profile.subscriptions {
            if let Some(sender_key) = sender_key {
                self.join(address, device, *since, sender_key).await?;
            }
        }
        Ok(Answer::Done)
    }
}
