//! A store's contents in a form that does not depend on the kind of store, for inspection and copying.

use bytes::Bytes;

use super::app::AppRegistration;
use super::page::Page;
use super::wake::SleepState;
use crate::model::{
    Address, DeviceId, Enrolment, MessageId, NameDigest, Naming, Stream, Timestamp, Urgency, WakeAddress,
};

/// Everything that is stored about one device.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    /// False for a device that has done nothing but connect. Only a cluster knows of such a device.
    pub is_stored: bool,
    pub enrolment: Enrolment,
    pub naming: Option<Box<Naming>>,
    pub seen_at: Timestamp,
    /// In a cluster, the name of the live node that holds the device's socket.
    pub node: Option<String>,
    pub wake: Option<WakeAddress>,
    pub sleep_state: SleepState,
    pub min_urgency: Urgency,
    pub is_idle: bool,
    pub subscriptions: Vec<SubscriptionInfo>,
    /// How many messages wait.
    pub waiting: u32,
    /// How many messages wait at each urgency, the lowest first.
    pub waiting_by_urgency: [u32; 4],
    /// The oldest waiting messages, including any that are held back.
    pub page: Page,
}

/// One of a device's subscriptions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubscriptionInfo {
    pub address: Address,
    pub since: MessageId,
    /// Set if the address is shared.
    pub sender_key: Option<Bytes>,
    /// Set if the subscription is an app's.
    pub app: Option<AppRegistration>,
    /// For a topic, the registration id and name of each app that follows it.
    pub apps: Vec<(MessageId, String)>,
    /// How many messages wait for this subscription.
    pub waiting: u32,
}

/// One page of a listing of everything in a store. A later page may repeat an item.
#[derive(Debug, Default)]
pub struct Contents {
    pub devices: Vec<DeviceId>,
    pub names: Vec<NameDigest>,
    pub streams: Vec<Stream>,
    /// Whether a broadcast has yet to reach all its members.
    pub is_fanning_out: bool,
    /// Where the next page starts. `None` at the end.
    pub next: Option<Bytes>,
}
