//! All that is known of one device: the store's record, and its home shard's view of its socket.

use std::sync::Arc;

use crate::links::admin::{Admin, sockets};
use crate::links::wakeup::NetworkTable;
use crate::metrics::DeviceState;
use crate::model::{Address, DeviceId, Mail, MessageId, Now, Urgency};
use crate::shard::{Node, SocketStatus};
use crate::store::{Answer, Profile, Refusal, Request, SleepState, SubscriptionInfo};

/// How much of the oldest mail is read.
const PAGE_BYTES: usize = 64 << 10;

pub struct DeviceView<'a> {
    pub node: &'a Node,
    table: Arc<NetworkTable>,
    pub device: DeviceId,
    pub now: Now,
    pub profile: Profile,
    /// `None` unless the device is connected to this node.
    pub socket: Option<SocketStatus>,
    /// The message that was looked up, if it waits beyond the profile's page of mail.
    looked_up: Option<Mail>,
}

/// Why a message is still in its mailbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitReason {
    HeldBack,
    ServiceClosed,
    Unacknowledged,
    Queued,
    /// Another node has the socket. Only that node knows which of the three reasons above applies.
    Elsewhere,
    TooLowToWake,
    NotConnected,
}

impl WaitReason {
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

impl<'a> DeviceView<'a> {
    /// Reads the device's state. A device with no record gets an empty profile.
    pub async fn open(admin: &Admin, node: &'a Node, device: DeviceId) -> Result<Self, Refusal> {
        let profile = match admin.store.request(Request::Inspect { device, page_bytes: PAGE_BYTES }).await {
            Ok(Answer::Profile(profile)) => *profile,
            Ok(_) | Err(Refusal::Unknown) => Profile::default(),
            Err(refusal) => return Err(refusal),
        };
        // The shard is asked after the store, so that it knows of all the mail in the profile.
        let socket = sockets::status(node, device).await;
        Ok(Self {
            node,
            table: admin.networks.table(),
            device,
            now: node.clock.now(),
            profile,
            socket,
            looked_up: None,
        })
    }

    /// Adds a message to [`Self::mail`], if it is waiting beyond the first page.
    pub async fn find_mail(&mut self, admin: &Admin, id: MessageId) -> Result<(), Refusal> {
        if self.profile.page.more && id > self.profile.page.through {
            self.looked_up = match admin.store.request(Request::FindMail { device: self.device, id }).await {
                Ok(Answer::Page(mut page)) => page.mail.pop(),
                Ok(_) | Err(Refusal::Unknown) => None,
                Err(refusal) => return Err(refusal),
            };
        }
        Ok(())
    }

    /// The oldest messages, and the one that was looked up.
    pub fn mail(&self) -> impl Iterator<Item = &Mail> {
        self.profile.page.mail.iter().chain(&self.looked_up)
    }

    pub fn id(&self) -> uuid::Uuid {
        uuid::Uuid::from_bytes(self.device.0)
    }

    pub fn is_connected(&self) -> bool {
        self.socket.is_some() || self.profile.node.is_some()
    }

    pub fn presence(&self) -> &'static str {
        if self.is_connected() {
            return "connected";
        }
        if !self.profile.is_stored {
            return "unknown";
        }
        match self.profile.sleep_state {
            SleepState::Awake => "away",
            SleepState::Asleep => "asleep",
            SleepState::Waking(_) => "waking",
        }
    }

    pub fn min_urgency(&self) -> Urgency {
        let least = self.profile.min_urgency;
        if self.profile.is_idle { least.max(Urgency::WAKES) } else { least }
    }

    /// Whether the network of the device's wake-up address is up. `None` if it has no address in any network.
    pub fn is_network_up(&self) -> Option<bool> {
        let index = self.profile.wake.as_ref()?.route(&self.table.settings.wakeup.networks)?;
        Some(self.table.network_health.is_up(index))
    }

    pub fn subscription(&self, address: &Address) -> Option<&SubscriptionInfo> {
        self.profile.subscriptions.iter().find(|subscription| subscription.address == *address)
    }

    /// Whether a subscription's senders are refused because it or the mailbox is full.
    pub fn is_full(&self, subscription: &SubscriptionInfo) -> bool {
        let limits = &self.node.site.settings.limits;
        subscription.waiting >= limits.subscription_messages || self.profile.waiting >= limits.device_messages
    }

    /// Whether any of the device's mail waits for this reason, however deep in the mailbox.
    pub fn has_mail_waiting(&self, reason: WaitReason) -> bool {
        self.mail().any(|mail| self.wait_reason(mail) == reason)
            || self.profile.page.more && self.has_mail_waiting_beyond_page(reason)
    }

    /// Infers the answer from the store's counts, since reading a whole mailbox could take megabytes at each
    /// refresh.
    fn has_mail_waiting_beyond_page(&self, reason: WaitReason) -> bool {
        let Profile { page, subscriptions, waiting_by_urgency, sleep_state, .. } = &self.profile;
        let at_least = |least: Urgency| {
            let waiting: u32 = waiting_by_urgency[least as usize..].iter().sum();
            let in_page = page.mail.iter().filter(|mail| mail.message.urgency >= least).count();
            (waiting as usize).saturating_sub(in_page)
        };
        let (all, wanted) = (at_least(Urgency::VeryLow), at_least(self.min_urgency()));
        if reason == WaitReason::HeldBack {
            return wanted < all;
        }
        let Some(socket) = &self.socket else {
            if self.is_connected() {
                return reason == WaitReason::Elsewhere && wanted > 0;
            }
            let waking = at_least(self.min_urgency().max(Urgency::WAKES));
            return match reason {
                WaitReason::NotConnected if *sleep_state == SleepState::Awake => wanted > 0,
                WaitReason::NotConnected => waking > 0,
                WaitReason::TooLowToWake => *sleep_state != SleepState::Awake && waking < wanted,
                _ => false,
            };
        };
        let is_closed = |address: &Address| !socket.services.includes(address.service);
        let closed = subscriptions.iter().filter(|subscription| is_closed(&subscription.address));
        let closed = (closed.map(|subscription| subscription.waiting as usize).sum::<usize>())
            .saturating_sub(page.mail.iter().filter(|mail| is_closed(&mail.message.address)).count());
        let has_unsent = socket.state == DeviceState::Behind || socket.sent_through <= page.through;
        match reason {
            WaitReason::ServiceClosed => closed > 0,
            WaitReason::Queued => wanted > closed && has_unsent,
            WaitReason::Unacknowledged => wanted > closed && !has_unsent,
            _ => false,
        }
    }

    pub fn wait_reason(&self, Mail { id, message, .. }: &Mail) -> WaitReason {
        if message.urgency < self.min_urgency() {
            return WaitReason::HeldBack;
        }
        match &self.socket {
            Some(socket) if !socket.services.includes(message.address.service) => WaitReason::ServiceClosed,
            Some(socket) if *id <= socket.sent_through => WaitReason::Unacknowledged,
            Some(_) => WaitReason::Queued,
            None if self.is_connected() => WaitReason::Elsewhere,
            None if self.profile.sleep_state != SleepState::Awake && message.urgency < Urgency::WAKES => {
                WaitReason::TooLowToWake
            }
            None => WaitReason::NotConnected,
        }
    }
}
