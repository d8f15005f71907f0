//! The requests that a store takes, and its answers. None names a protocol: a service says what it needs as data.
//!
//! A request that is marked *synced* succeeds only once its change is on disk.

mod answer;
mod app;
mod fleet;
mod page;
mod profile;
mod refusal;
mod stream;
mod trace;
mod wake;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

pub use self::answer::{Answer, Reply};
pub use self::app::{
    App, AppAction, AppRegistration, AppTask, Multicast, PayloadEditor, TopicMessage, Upstream,
};
pub use self::fleet::{
    Claim, DeviceFilter, FleetCount, FleetRequest, Holder, ListedDevice, Listing, NameChange, NameCredential,
    NameEntry, NameIndexKey, NameMatches, NameRecord,
};
pub use self::page::{HeldBack, Page, Selection};
pub use self::profile::{Contents, Profile, SubscriptionInfo};
pub use self::refusal::Refusal;
pub use self::stream::{Backlog, ConsumerLocation, ItemPage, MonitorClaim, Watch};
pub use self::trace::{Recipients, Status, Trace, TraceKey, TraceName, TraceQuery, TraceRequest, TraceScope};
pub use self::wake::{Attempts, SleepState, Wake, WakeChange};
pub use super::bucket_set::BucketSet;
use super::metadata::Metadata;
use crate::model::{
    Address, DeviceId, Event, Item, Message, MessageId, Position, Receipt, ServiceId, Stream, Timestamp,
    Urgency,
};

#[derive(Debug)]
pub enum Request {
    /// Answered with [`Answer::Device`]: the first of these devices that is stored.
    Find {
        devices: Vec<DeviceId>,
    },
    /// The device has connected. With `ends_idleness`, it also stops being idle. Answered with a [`Page`] of its
    /// mail, unless the selection has no service.
    SignIn {
        device: DeviceId,
        wake: WakeChange,
        selection: Selection,
        ends_idleness: bool,
    },
    /// The device is still connected, so it is neither absent nor asleep.
    Touch {
        device: DeviceId,
    },
    /// The device's socket on this node has closed. Only a cluster needs to be told.
    Leave {
        device: DeviceId,
    },
    /// Leads to a `Notice::Disconnect` on the node that holds the device's socket.
    Disconnect {
        device: DeviceId,
    },
    /// Answered with a [`Page`], or refused if the device has since signed in on another node.
    Fetch {
        device: DeviceId,
        selection: Selection,
    },
    /// Removes these messages. Ids that the mailbox does not hold are ignored.
    Ack {
        device: DeviceId,
        ids: Vec<MessageId>,
    },
    /// Synced. Sets the device's minimum urgency. Less urgent mail is held back from pages and notices. If this
    /// lowers the minimum, it is answered with [`Answer::Released`].
    HoldBelow {
        device: DeviceId,
        urgency: Urgency,
    },
    /// Like `HoldBelow`. While the device is idle, mail below normal urgency is also held back.
    Idle {
        device: DeviceId,
        is_idle: bool,
    },
    /// Synced. Puts the device to sleep, so that new mail causes a wake-up. Refused while mail is waiting.
    Sleep {
        device: DeviceId,
    },
    /// If the device sleeps, starts a round of wake-ups as mail would.
    Wake {
        device: DeviceId,
    },
    /// Asks whether a wake-up is still owed, which is reported in a [`Wake`] notice. With `counts`, it also counts
    /// the attempt.
    ClaimWake {
        device: DeviceId,
        counts: bool,
    },
    /// Counts an attempt that its claim did not count, unless the device has reconnected since.
    CountWake {
        device: DeviceId,
        attempts: Attempts,
    },
    /// Synced. With a `sender_key` the device joins a shared address, which keeps its first member's key. Without
    /// one the address is private to the device. Answered with [`Answer::Added`]: the id at which the subscription
    /// began, which stays the same if the request is repeated.
    Subscribe {
        device: DeviceId,
        address: Address,
        sender_key: Option<Bytes>,
    },
    /// Like `Subscribe` to a private address, for an app. Its sender can then reach it by the device's name.
    Register {
        device: DeviceId,
        address: Address,
        app: Box<AppRegistration>,
    },
    /// Synced. Ends a subscription and drops its waiting mail.
    Unsubscribe {
        device: DeviceId,
        address: Address,
    },
    /// Answered with [`Answer::Addresses`].
    Subscriptions {
        device: DeviceId,
    },
    /// Synced. Drops the device, its subscriptions and its mail. A banned or superseded device stays refused.
    Forget {
        device: DeviceId,
    },
    /// Synced. Like `Forget`, but at the device's own request, so a fleet's device stays enrolled.
    Unregister {
        device: DeviceId,
    },
    /// Synced. Drops the device's wake-up address, and its subscriptions and mail of one service.
    DropService {
        device: DeviceId,
        service: ServiceId,
    },
    /// Answered with [`Answer::Members`]: up to `limit` of the devices that share the address.
    Members {
        address: Address,
        limit: usize,
    },
    /// Answered with [`Answer::SenderKey`].
    SenderKey {
        address: Address,
    },
    /// Synced. Adds the message to the mailbox of each present member of its address. If there are several, it is
    /// answered with [`Answer::Added`], and traced as [`TraceName::SHARED`].
    Publish {
        message: Arc<Message>,
    },
    /// Synced, unless the message is live-only. Adds it to the mailbox of the subscription that began at id
    /// `since`. Answered with [`Answer::Added`].
    Send {
        device: DeviceId,
        since: MessageId,
        message: Arc<Message>,
    },
    /// Synced. Removes a message if it is still waiting.
    Withdraw {
        device: DeviceId,
        id: MessageId,
    },
    /// Answered with [`Answer::Versions`].
    Versions,
    /// Synced. Sets or removes one of the [`Versions`].
    SetVersion {
        name: String,
        version: Option<String>,
    },
    /// Synced, unless it stores nothing. Sends one message to several apps. Answered with [`Answer::Each`].
    Multicast(Box<Multicast>),
    /// Synced. Sends a message to the apps that follow a topic. Answered with [`Answer::Added`], even if there are
    /// none.
    PublishToTopic(Box<TopicMessage>),
    /// Synced. Adds the app to a topic.
    Follow {
        app: Box<App>,
        topic: Address,
    },
    /// Synced. Removes the app from a topic, and drops its waiting mail from that topic.
    Unfollow {
        app: Box<App>,
        topic: Address,
    },
    /// Synced. Drops the app's subscription, its topics and its mail.
    UnregisterApp {
        app: Box<App>,
    },
    /// Synced. Appends an app's message to its sender's stream, if the app is still registered.
    Upstream(Box<Upstream>),
    /// Appends a receipt to its stream. It is for live-only mail, which is in no mailbox and so gets no `Ack`.
    AppendReceipt {
        receipt: Receipt,
    },
    /// Synced. Appends an item that is copied from another store.
    Append {
        stream: Stream,
        item: Item,
    },
    /// Answered with an [`ItemPage`] of up to `limit` items, once those are synced. In a cluster, each item of a
    /// sender's stream goes to one node whatever `from` is, and a node that reads from 0 gets its own items again.
    Read {
        stream: Stream,
        from: Position,
        limit: usize,
    },
    /// Removes these items. Positions that the stream does not hold are ignored.
    Remove {
        stream: Stream,
        positions: Vec<Position>,
    },
    /// Releases items that this node has read but cannot send, so that another node can read them.
    Release {
        stream: Stream,
        positions: Vec<Position>,
    },
    /// Removes every item before a position, however many there are.
    Trim {
        stream: Stream,
        before: Position,
    },
    /// Answered with a [`Backlog`].
    Measure {
        stream: Stream,
    },
    /// Appends an event that a shard has observed to the streams of the monitors that want it.
    RecordEvent {
        event: Event,
    },
    /// Synced. Sets or removes a monitor's watch, along with its record in [`Namespace::Monitors`]. The monitor
    /// starts with no consumer. Without `is_restart`, a cluster leaves the record alone, and also the watch if it
    /// is unchanged.
    Watch {
        monitor: u32,
        watch: Option<(Watch, Bytes)>,
        is_restart: bool,
    },
    /// Synced. A monitor's consumer has connected to this node or left it.
    ClaimMonitor {
        monitor: u32,
        claim: MonitorClaim,
    },
    /// Synced. Sets or removes a record.
    Put {
        namespace: Namespace,
        label: u128,
        value: Option<Bytes>,
    },
    /// Answered with [`Answer::Records`]: some records, in the order of their labels, or none at the end.
    Scan {
        namespace: Namespace,
        after: Option<u128>,
    },
    /// Synced. Compares and swaps a record. Refused as [`Refusal::Replaced`] if its value is not `old`.
    Swap {
        namespace: Namespace,
        label: u128,
        old: Option<Bytes>,
        new: Bytes,
    },
    /// Answered with [`Answer::Metadata`].
    Metadata,
    /// Synced. Replaces the metadata, and sets the clock to `time`. No server may be using the store.
    SetMetadata {
        metadata: Box<Metadata>,
        time: Timestamp,
    },
    /// Answered with [`Answer::Rotation`].
    Rotation,
    /// Answered with [`Contents`].
    Contents {
        from: Option<Bytes>,
    },
    /// Answered with a [`Profile`].
    Inspect {
        device: DeviceId,
        page_bytes: usize,
    },
    /// Answered with a [`Page`] that holds this message if it waits, held back or not, and otherwise none.
    FindMail {
        device: DeviceId,
        id: MessageId,
    },
    /// Synced. Adds a device that comes from another store, with the ids that it had there.
    Restore {
        device: DeviceId,
        profile: Box<Profile>,
    },
    Fleet(Box<FleetRequest>),
    Trace(TraceKey, TraceRequest),
}

impl From<FleetRequest> for Request {
    fn from(request: FleetRequest) -> Self {
        Self::Fleet(request.into())
    }
}

#[cfg(test)]
impl Request {
    pub fn publish_to_topic(message: Message, only: Option<String>) -> Self {
        Self::PublishToTopic(
            TopicMessage { message, only, fleets: Vec::new(), trace: TraceName::SHARED }.into(),
        )
    }
}

/// A set of small records that a link keeps for itself, and reads as it starts. Their values are opaque to the store.
#[derive(Clone, Copy, Debug)]
pub enum Namespace {
    /// Records that each node keeps for itself.
    Local = 0,
    Monitors = 1,
}

/// Versioned broadcasts: names that devices can follow, each with its current version.
pub type Versions = BTreeMap<String, String>;

/// The most [`Versions`] there can be. A connection's slot has a bit for each.
pub const VERSIONS_MAX: usize = 32;
