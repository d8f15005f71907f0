//! All that is known of one device: the store's record, and its home shard's view of its socket.

use std::sync::Arc;

use tokio::sync::oneshot;

use crate::links::admin::Admin;
use crate::links::wakeup::Roster;
use crate::model::{Address, DeviceId, Mail, MessageId, Urgency};
use crate::queue::RETRY_AFTER;
use crate::shard::{Letter, Node, Sighting};
use crate::store::{Answer, Profile, Refusal, Request, Rest};

/// How much of the oldest mail is read.
const PAGE_BYTES: usize = 64 << 10;

pub struct Case<'a> {
    pub node: &'a Node,
    roster: Arc<Roster>,
    pub device: DeviceId,
    pub profile: Profile,
    /// If it is connected to this node.
    pub socket: Option<Sighting>,
}

/// Why a message is still in its mailbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delay {
    HeldBack,
    ServiceClosed,
    Unacknowledged,
    Queued,
    /// Another node has the socket, and alone knows which of the last three it is.
    Elsewhere,
    TooLowToWake,
    NotConnected,
}

impl Delay {
    pub fn label(self) -> &'static str {
        match self {
            Self::HeldBack => "held_back",
            Self::ServiceClosed => "service_closed",
            Self::Unacknowledged => "unacknowledged",
            Self::Queued => "queued",
            Self::Elsewhere => "elsewhere",
            Self::TooLowToWake => "too_low_to_wake",
            Self::NotConnected => "not_connected",
        }
    }
}

impl<'a> Case<'a> {
    /// A device that has no record gets an empty profile.
    pub async fn open(admin: &Admin, node: &'a Node, device: DeviceId) -> Result<Self, Refusal> {
        let profile = match admin.asker.ask(Request::Inspect { device, page_bytes: PAGE_BYTES }).await {
            Ok(Answer::Profile(profile)) => *profile,
            Ok(_) | Err(Refusal::Unknown) => Profile::default(),
            Err(refusal) => return Err(refusal),
        };
        // Asked second, so that the shard has heard of all the mail in the profile.
        Ok(Self { node, roster: admin.wakeups.roster(), device, profile, socket: sight(node, device).await })
    }

    pub fn id(&self) -> uuid::Uuid {
        uuid::Uuid::from_bytes(self.device.0)
    }

    pub fn is_connected(&self) -> bool {
        self.socket.is_some() || self.profile.node.is_some()
    }

    pub fn presence(&self) -> &'static str {
        match self.profile.rest {
            _ if self.is_connected() => "connected",
            _ if !self.profile.is_stored => "unknown",
            Rest::Awake => "away",
            Rest::Asleep => "asleep",
            Rest::Waking(_) => "waking",
        }
    }

    pub fn least_wanted(&self) -> Urgency {
        let least = self.profile.least_wanted;
        if self.profile.is_idle { least.max(Urgency::WAKES) } else { least }
    }

    /// Whether the network that its wake-up address is in is up, if there is one.
    pub fn is_network_up(&self) -> Option<bool> {
        let index = self.profile.wake.as_ref()?.route(&self.roster.settings.wakeup.networks)?;
        Some(self.roster.coverage.is_up(index))
    }

    /// When its subscription to this address began.
    pub fn subscribed_since(&self, address: &Address) -> Option<MessageId> {
        self.profile
            .subscriptions
            .iter()
            .find(|holding| holding.address == *address)
            .map(|holding| holding.since)
    }

    pub fn delay_of(&self, Mail { id, message, .. }: &Mail) -> Delay {
        match &self.socket {
            _ if message.urgency < self.least_wanted() => Delay::HeldBack,
            Some(socket) if !socket.services.includes(message.address.service) => Delay::ServiceClosed,
            Some(socket) if *id <= socket.sent_through => Delay::Unacknowledged,
            Some(_) => Delay::Queued,
            None if self.is_connected() => Delay::Elsewhere,
            None if self.profile.rest != Rest::Awake && message.urgency < Urgency::WAKES => {
                Delay::TooLowToWake
            }
            None => Delay::NotConnected,
        }
    }
}

async fn sight(node: &Node, device: DeviceId) -> Option<Sighting> {
    let (inbox, (onlooker, sighting)) = (&node.inboxes[device.home(node.inboxes.len())], oneshot::channel());
    let mut letter = Letter::Sight(device, Box::new(move |sighting| _ = onlooker.send(sighting)));
    while let Err(refused) = inbox.push(letter) {
        letter = refused;
        tokio::time::sleep(RETRY_AFTER).await;
    }
    inbox.notify();
    sighting.await.ok()?
}
