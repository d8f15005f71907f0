//! All that is known of one device: the store's record, and its home shard's view of its socket.

use std::sync::Arc;

use crate::links::admin::{Admin, sockets};
use crate::links::wakeup::Roster;
use crate::metrics::DeviceState;
use crate::model::{Address, DeviceId, Mail, MessageId, Now, Urgency};
use crate::shard::{Node, SocketStatus};
use crate::store::{Answer, Holding, Profile, Refusal, Request, Rest};

/// How much of the oldest mail is read.
const PAGE_BYTES: usize = 64 << 10;

pub struct Case<'a> {
    pub node: &'a Node,
    roster: Arc<Roster>,
    pub device: DeviceId,
    pub now: Now,
    pub profile: Profile,
    /// If it is connected to this node.
    pub socket: Option<SocketStatus>,
    /// The message that was looked up, if it waits behind those in the profile's page.
    sought: Option<Mail>,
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
        let socket = sockets::status(node, device).await;
        Ok(Self {
            node,
            roster: admin.wakeups.roster(),
            device,
            now: node.clock.now(),
            profile,
            socket,
            sought: None,
        })
    }

    /// Adds this message to those that are known, if it waits.
    pub async fn find_mail(&mut self, admin: &Admin, id: MessageId) -> Result<(), Refusal> {
        if self.profile.page.more && id > self.profile.page.through {
            self.sought = match admin.asker.ask(Request::FindMail { device: self.device, id }).await {
                Ok(Answer::Page(mut page)) => page.mail.pop(),
                Ok(_) | Err(Refusal::Unknown) => None,
                Err(refusal) => return Err(refusal),
            };
        }
        Ok(())
    }

    /// The oldest messages, and the one that was looked up.
    pub fn mail(&self) -> impl Iterator<Item = &Mail> {
        self.profile.page.mail.iter().chain(&self.sought)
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

    pub fn subscription(&self, address: &Address) -> Option<&Holding> {
        self.profile.subscriptions.iter().find(|holding| holding.address == *address)
    }

    /// Whether its senders are refused for want of room.
    pub fn is_full(&self, holding: &Holding) -> bool {
        let limits = &self.node.site.settings.limits;
        holding.waiting >= limits.subscription_messages || self.profile.waiting >= limits.device_messages
    }

    /// Whether any of its mail waits for this reason, however deep in the mailbox.
    pub fn has_delay(&self, delay: Delay) -> bool {
        self.mail().any(|mail| self.delay_of(mail) == delay)
            || self.profile.page.more && self.has_delay_beyond_page(delay)
    }

    /// Judges by the store's counts, since reading a whole mailbox could take megabytes at each refresh.
    fn has_delay_beyond_page(&self, delay: Delay) -> bool {
        let Profile { page, subscriptions, waiting_by_urgency, rest, .. } = &self.profile;
        let at_least = |least: Urgency| {
            let waiting: u32 = waiting_by_urgency[least as usize..].iter().sum();
            let in_page = page.mail.iter().filter(|mail| mail.message.urgency >= least).count();
            (waiting as usize).saturating_sub(in_page)
        };
        let (all, wanted) = (at_least(Urgency::VeryLow), at_least(self.least_wanted()));
        if delay == Delay::HeldBack {
            return wanted < all;
        }
        let Some(socket) = &self.socket else {
            let waking = at_least(self.least_wanted().max(Urgency::WAKES));
            return match delay {
                _ if self.is_connected() => delay == Delay::Elsewhere && wanted > 0,
                Delay::NotConnected if *rest == Rest::Awake => wanted > 0,
                Delay::NotConnected => waking > 0,
                Delay::TooLowToWake => *rest != Rest::Awake && waking < wanted,
                _ => false,
            };
        };
        let is_closed = |address: &Address| !socket.services.includes(address.service);
        let closed = subscriptions.iter().filter(|holding| is_closed(&holding.address));
        let closed = (closed.map(|holding| holding.waiting as usize).sum::<usize>())
            .saturating_sub(page.mail.iter().filter(|mail| is_closed(&mail.message.address)).count());
        let has_unsent = socket.state == DeviceState::Behind || socket.sent_through <= page.through;
        match delay {
            Delay::ServiceClosed => closed > 0,
            Delay::Queued => wanted > closed && has_unsent,
            Delay::Unacknowledged => wanted > closed && !has_unsent,
            _ => false,
        }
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
