//! What can be asked of a store, and what it answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use super::fleet_request::*;
use super::metadata::Metadata;
pub use super::trace_request::*;
use crate::model::{
    Address, DeviceId, Enrolment, Event, Exclusion, Filter, FleetId, Item, Layout, Mail, Message, MessageId,
    NameDigest, Naming, Position, Receipt, ServiceId, Services, Stream, Stripe, Stripes, Timestamp, Urgency,
    WakeAddress,
};

#[derive(Debug)]
pub enum Request {
    /// Answered with the first of these that is stored, as [`Answer::Device`].
    Find {
        devices: Vec<DeviceId>,
    },
    /// The device is connected, and no longer idle if this `ends_idleness`. Answered with a [`Page`] of its
    /// mail, unless it selects no service.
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
    /// The device's socket here has closed. Only a shared store needs to be told.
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
    /// Clears the messages named, and ignores ids that the mailbox does not hold.
    Ack {
        device: DeviceId,
        ids: Vec<MessageId>,
    },
    /// Synced. Less urgent mail is kept out of pages and notices. Lowering it is answered with
    /// [`Answer::Released`].
    HoldBelow {
        device: DeviceId,
        urgency: Urgency,
    },
    /// The same for all that would not wake it, on top of that, for as long as it is idle.
    Idle {
        device: DeviceId,
        is_idle: bool,
    },
    /// Synced. From now on mail causes a wake-up. Refused while mail is waiting.
    Sleep {
        device: DeviceId,
    },
    /// If the device sleeps, starts a round of wake-ups as mail would.
    Wake {
        device: DeviceId,
    },
    /// Says in a [`Wake`] whether an attempt to wake the device is still owed, and if it `counts`, counts it.
    ClaimWake {
        device: DeviceId,
        counts: bool,
    },
    /// Counts the attempt that a claim did not, unless the device has been back since.
    CountWake {
        device: DeviceId,
        attempts: Attempts,
    },
    /// Synced. With a `sender_key` the device joins the address's members, whose first key stands for all.
    /// Without one the address is the device's own. Answered with [`Answer::Added`]: the id at which the
    /// subscription began, which stays the same if it is made again.
    Subscribe {
        device: DeviceId,
        address: Address,
        sender_key: Option<Bytes>,
    },
    /// The same for an address of the device's own that is an app's, so that it can be found by the device's name.
    Register {
        device: DeviceId,
        address: Address,
        app: Box<Registered>,
    },
    /// Synced. Also drops the subscription's waiting mail.
    Unsubscribe {
        device: DeviceId,
        address: Address,
    },
    /// Answered with [`Answer::Addresses`].
    Subscriptions {
        device: DeviceId,
    },
    /// Synced. Drops the device, its subscriptions and its mail. One that is refused at sign-in stays so.
    Forget {
        device: DeviceId,
    },
    /// Synced. The same at the device's own wish, which takes it out of no fleet.
    Unregister {
        device: DeviceId,
    },
    /// Synced. Drops the device's wake-up address, and its subscriptions and mail of one service.
    DropService {
        device: DeviceId,
        service: ServiceId,
    },
    /// Answered with [`Answer::Members`]: at `most` so many of those who share the address.
    Members {
        address: Address,
        most: usize,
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
    /// Synced, unless it is live-only. Adds the message to the mailbox of one subscription, which must have
    /// lasted `since` that id. Answered with [`Answer::Added`].
    Send {
        device: DeviceId,
        since: MessageId,
        message: Arc<Message>,
    },
    /// Synced. Takes a message back if it is still waiting.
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
    /// Synced, unless it stores nothing. Answered with [`Answer::Each`].
    Multicast(Box<Multicast>),
    /// Synced. Answered with [`Answer::Added`], even if nobody follows the topic.
    Announce(Box<Announcement>),
    /// Synced.
    Follow {
        app: Box<App>,
        topic: Address,
    },
    /// Synced. Also drops the app's waiting mail of that topic.
    Unfollow {
        app: Box<App>,
        topic: Address,
    },
    /// Synced. Drops the app's subscription, its topics and its mail.
    UnregisterApp {
        app: Box<App>,
    },
    /// Synced. Adds an item to the end of a stream, if the app is still registered. Monitors get its `data`,
    /// as sent to the `service` of that name.
    Upstream(Box<Upstream>),
    /// For live-only mail, which is in no mailbox to be acknowledged.
    Issue {
        receipt: Receipt,
    },
    /// Synced. Adds an item that comes from another store.
    Append {
        stream: Stream,
        item: Item,
    },
    /// Answered with a [`Run`] of at `most` items, once those are synced. A shared store gives each of a
    /// sender's items to one node, wherever it reads `from`, and again to one that reads from 0.
    Read {
        stream: Stream,
        from: Position,
        most: usize,
    },
    /// Takes out the items named, and ignores positions that the stream does not hold.
    Remove {
        stream: Stream,
        positions: Vec<Position>,
    },
    /// Gives items back that this node has read and cannot send, for another to read.
    Release {
        stream: Stream,
        positions: Vec<Position>,
    },
    /// Takes out every item before a position, however many there are.
    Trim {
        stream: Stream,
        before: Position,
    },
    /// Answered with a [`Backlog`].
    Measure {
        stream: Stream,
    },
    /// Adds what only a shard knows to the streams of the monitors that want it.
    Note {
        event: Event,
    },
    /// Synced. Sets or removes a monitor's watch, with its record on [`Namespace::Monitors`]. It starts unattended.
    /// Unless it `is_restart`, a shared store leaves the record alone, and a watch that is no different.
    Watch {
        monitor: u32,
        watch: Option<(Watch, Bytes)>,
        is_restart: bool,
    },
    /// Synced. A monitor's consumer has come or gone.
    ClaimMonitor {
        monitor: u32,
        attendance: Attendance,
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
    /// Synced. Sets a record, or is refused as [`Refusal::Replaced`] if it is not the `old` one that is there.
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
    pub fn announce(message: Message, only: Option<String>) -> Self {
        Self::Announce(Announcement { message, only, fleets: Vec::new(), trace: TraceName::SHARED }.into())
    }
}

/// A message for each app that follows its address.
#[derive(Debug)]
pub struct Announcement {
    pub message: Message,
    /// The name of the only app that is to get it.
    pub only: Option<String>,
    /// If there are any, only their devices get it.
    pub fleets: Vec<FleetId>,
    pub trace: TraceName,
}

/// An app's message to its sender.
#[derive(Clone, Debug)]
pub struct Upstream {
    pub app: App,
    pub stream: Stream,
    pub item: Item,
    /// Gives the item its device's name, if that has one.
    pub add_name: Amend,
    pub service: &'static str,
    pub data: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attendance {
    Take,
    /// Refused as [`Refusal::Replaced`] while another node attends the monitor, as is leaving.
    TakeIfFree,
    Leave,
}

/// Which node sends a monitor's events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attendant {
    Nobody,
    Here,
    Elsewhere,
}

/// A set of devices, by the first byte of their ids.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub struct BucketSet([u64; 4]);

impl FromIterator<u8> for BucketSet {
    fn from_iter<I: IntoIterator<Item = u8>>(first_bytes: I) -> Self {
        let mut set = Self::default();
        first_bytes.into_iter().for_each(|first_byte| set.insert(first_byte));
        set
    }
}

impl BucketSet {
    pub const ALL: Self = Self([u64::MAX; 4]);

    pub fn insert(&mut self, first_byte: u8) {
        self.0[usize::from(first_byte / 64)] |= 1 << (first_byte % 64);
    }

    pub fn add(&mut self, others: Self) {
        self.0.iter_mut().zip(others.0).for_each(|(own, other)| *own |= other);
    }

    pub fn includes(self, DeviceId([first_byte, ..]): DeviceId) -> bool {
        self.has(first_byte)
    }

    pub fn has(self, first_byte: u8) -> bool {
        self.0[usize::from(first_byte / 64)] & 1 << (first_byte % 64) != 0
    }

    pub fn overlaps(self, others: Self) -> bool {
        self.0.iter().zip(others.0).any(|(own, other)| own & other != 0)
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// The first bytes, in order.
    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(move |first_byte| self.has(*first_byte))
    }

    pub fn count(self) -> u64 {
        self.0.iter().map(|bits| u64::from(bits.count_ones())).sum()
    }

    /// How many of these stripes hold its devices.
    pub fn count_in(self, stripes: &Stripes) -> u64 {
        (stripes.start.0..stripes.end.0).filter(|stripe| self.has(Stripe(*stripe).first_byte())).count()
            as u64
    }

    /// The first stripe `from` this one on that holds its devices.
    pub fn first_stripe_from(self, from: Stripe) -> Option<Stripe> {
        self.iter()
            .map(Stripe::of_bucket)
            .find(|stripes| stripes.end > from)
            .map(|stripes| from.max(stripes.start))
    }

    /// The threads that own its devices.
    pub fn threads(self, layout: Layout) -> impl Iterator<Item = usize> {
        (0..layout.threads()).filter(move |thread| self.count_in(&layout.stripes(*thread)) > 0)
    }
}

/// A registration: a subscription of one device, made for an app that may also follow topics.
#[derive(Clone, Debug)]
pub struct App {
    pub device: DeviceId,
    pub address: Address,
    /// Tells this registration from every other, and from an earlier one of the same app.
    pub since: MessageId,
    pub name: String,
}

/// One message for several apps. Each gets it at its own address, in place of the message's.
#[derive(Debug)]
pub struct Multicast {
    pub apps: Vec<App>,
    pub message: Message,
    pub receipt: Option<Receipt>,
    pub trace: Option<TraceName>,
    /// Only finds out which of the apps are still registered.
    pub is_dry_run: bool,
}

/// What the store adds to a monitor's stream.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Watch {
    pub filter: Filter,
    /// Otherwise the stream is emptied whenever the watch is set, and whenever a consumer comes or goes.
    pub records_unattended: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    /// Where the stream's next item will go.
    pub end: Position,
    pub waiting: u64,
    /// The events that a monitor has lost to its bounds.
    pub dropped: u64,
    pub attendant: Attendant,
}

/// A link's own small records, which it reads as it starts. Their values are opaque to the store.
#[derive(Clone, Copy, Debug)]
pub enum Namespace {
    /// Records that each node keeps for itself.
    Local = 0,
    Monitors = 1,
}

/// Some of a stream's unexpired items, oldest first.
#[derive(Debug, Default)]
pub struct Run {
    pub items: Vec<(Position, Item)>,
    /// Where the next run starts.
    pub next: Position,
    pub more: bool,
}

/// Which of a mailbox's mail a page is to hold.
#[derive(Clone, Copy, Debug)]
pub struct Selection {
    pub services: Services,
    pub after: MessageId,
    pub through: MessageId,
    /// Only what is less urgent than this.
    pub below: Option<Urgency>,
    pub page_bytes: usize,
}

impl Selection {
    /// All the mail of these services.
    pub fn of(services: impl Into<Services>, page_bytes: usize) -> Self {
        let (after, through) = (MessageId(0), MessageId(u64::MAX));
        Self { services: services.into(), after, through, below: None, page_bytes }
    }

    pub fn only(id: MessageId) -> Self {
        Self { after: MessageId(id.0.saturating_sub(1)), through: id, ..Self::of(Services(u8::MAX), 0) }
    }
}

/// The mail that a device had asked to have held back: all up to an id that is less urgent than it wanted.
#[derive(Clone, Copy, Debug)]
pub struct Held {
    pub through: MessageId,
    pub below: Urgency,
}

impl Held {
    /// All that can have been held back.
    pub const ANY: Self = Self { through: MessageId(u64::MAX), below: Urgency::High };
}

/// Versioned broadcasts: names that devices can follow, each with its current version.
pub type Versions = BTreeMap<String, String>;

/// As many as a connection's slot has bits for.
pub const VERSIONS_MAX: usize = 32;

#[derive(Debug)]
pub enum WakeChange {
    Keep,
    Set(Option<Box<WakeAddress>>),
}

pub type Reply = Result<Answer, Refusal>;

#[derive(Debug)]
pub enum Answer {
    Done,
    Device(DeviceId),
    Page(Page),
    Released(Held),
    Added(MessageId),
    /// For each app, in order.
    Each(Vec<Result<MessageId, Refusal>>),
    Versions(Versions),
    Addresses(Vec<Address>),
    Members(Vec<DeviceId>),
    SenderKey(Bytes),
    Run(Run),
    Backlog(Backlog),
    Metadata(Box<Metadata>),
    /// Since when every server has made credentials with this one's secret. Only one of them is told.
    Rotation(Option<Timestamp>),
    Contents(Box<Contents>),
    Profile(Box<Profile>),
    Records(Vec<(u128, Bytes)>),
    Enrolled(Enrolment, Option<Box<Naming>>),
    Claim(Box<Claim>),
    Name(Box<NameRecord>),
    Census(Vec<Tally>),
    Listing(Box<Listing>),
    Matches(Box<Matches>),
    Status(Box<Status>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// No such subscription or device.
    Unknown,
    /// Another node has the device's socket or the monitor, or changed the record first.
    Replaced,
    SubscriptionFull,
    DeviceFull,
    FanOutBehind,
    StreamFull,
    TooManySubscriptions,
    TooManyFollowers,
    TooManyVersions,
    MailWaiting,
    Excluded(Exclusion),
    UnknownName,
    /// Devices of several fleets have the name.
    AmbiguousName,
    FleetStored,
    FleetRate,
    OverQuota,
    DiskLow,
    NearlyFull,
    ReadOnly,
    /// It was not begun, since the store is behind.
    Overloaded,
    Damaged,
    /// It may or may not have been done.
    Unavailable,
}

impl Refusal {
    /// Whether the store's state is the reason, rather than the request or its mailbox.
    pub fn is_of_store(self) -> bool {
        use Refusal::*;
        matches!(self, OverQuota | DiskLow | NearlyFull | ReadOnly | Overloaded | Damaged | Unavailable)
    }

    /// Names the limit, for whoever was refused.
    pub fn cause(self) -> &'static str {
        match self {
            Self::Unknown => "nobody is subscribed",
            Self::Replaced => "another node has taken this one's place",
            Self::SubscriptionFull => "the mailbox is at limits.subscription_messages",
            Self::DeviceFull => "the mailbox is at limits.device_messages",
            Self::FanOutBehind => "too many earlier broadcasts to this URL or topic are still going out",
            Self::StreamFull => "the sender is at limits.upstream_messages",
            Self::TooManySubscriptions => "the device is at limits.device_subscriptions",
            Self::TooManyFollowers => "16 apps of the device follow that topic already",
            Self::TooManyVersions => "there are 32 broadcasts already; delete one",
            Self::MailWaiting => "mail is waiting",
            Self::Excluded(_) => "the device is refused",
            Self::UnknownName => "no device has that name",
            Self::AmbiguousName => {
                "devices of several fleets have that name; list the sender in one fleet's senders"
            }
            Self::FleetStored => "the fleet is at its max_stored",
            Self::FleetRate => "the fleet is at its max_rate",
            Self::OverQuota => "the store is at limits.store_size, or Redis near its maxmemory",
            Self::DiskLow => "free disk space is under limits.disk_reserve",
            Self::NearlyFull => "the store is nearly full, and takes mail only for nearly empty mailboxes",
            Self::ReadOnly => "the store's disk is full, or cannot be written",
            Self::Overloaded => "the store is behind",
            Self::Damaged => "a record in the store cannot be read",
            Self::Unavailable => "the store is unavailable",
        }
    }
}

/// A run of a mailbox's unexpired mail, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Page {
    pub mail: Vec<Mail>,
    /// Where the next page starts. A last page goes past mail that has gone too, so that late word of it is ignored.
    pub through: MessageId,
    pub more: bool,
    pub wake: Option<Box<WakeAddress>>,
}

#[derive(Debug)]
pub enum Wake {
    /// The device sleeps and is wanted.
    Owed(Box<WakeAddress>, Attempts),
    /// A claim holds: send a datagram now. The attempts include it.
    Claimed(Box<WakeAddress>, Attempts),
    /// A claim came too late: the device is back, or its mail is gone.
    Settled,
}

/// The datagrams sent for the mail now waiting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Attempts {
    pub count: u8,
    pub last_at: Timestamp,
}

/// A device as a whole, in terms that every store has: for an operator to look at, or for another store to take.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    /// False for a device that is connected and has never done more, which only a shared store knows of.
    pub is_stored: bool,
    pub enrolment: Enrolment,
    pub naming: Option<Box<Naming>>,
    pub seen_at: Timestamp,
    /// In a shared store: the name of the living node that holds its socket.
    pub node: Option<String>,
    pub wake: Option<WakeAddress>,
    pub rest: Rest,
    pub least_wanted: Urgency,
    pub is_idle: bool,
    pub subscriptions: Vec<Holding>,
    /// How many messages wait.
    pub waiting: u32,
    /// The same count for each urgency, the lowest first.
    pub waiting_by_urgency: [u32; 4],
    /// The oldest of them, held back or not.
    pub page: Page,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub enum Rest {
    /// Connected or away.
    #[default]
    Awake,
    Asleep,
    /// Asleep, and wanted.
    Waking(Attempts),
}

/// One of a device's subscriptions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub address: Address,
    pub since: MessageId,
    /// If the address is shared.
    pub sender_key: Option<Bytes>,
    /// If it is a registration.
    pub app: Option<Registered>,
    /// For a topic: the apps that follow it, each by when it was registered.
    pub apps: Vec<(MessageId, String)>,
    /// How many messages wait for it.
    pub waiting: u32,
}

/// Some of what a store holds. A later part may name something again.
#[derive(Debug, Default)]
pub struct Contents {
    pub devices: Vec<DeviceId>,
    pub names: Vec<NameDigest>,
    pub streams: Vec<Stream>,
    /// Whether it met a broadcast that has yet to reach everyone.
    pub is_fanning_out: bool,
    /// Where to go on, unless this is the end.
    pub next: Option<Bytes>,
}
