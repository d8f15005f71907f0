//! Why a store refuses a request.

use crate::model::AccessDenial;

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
    AccessDenied(AccessDenial),
    UnknownName,
    /// Devices of several fleets have the name.
    AmbiguousName,
    FleetStored,
    FleetRate,
    OverQuota,
    DiskLow,
    NearlyFull,
    ReadOnly,
    /// The request was not started, because the store is behind.
    Overloaded,
    Damaged,
    /// The request may or may not have taken effect.
    Unavailable,
}

impl Refusal {
    /// Whether the store's state is the reason, rather than the request or its mailbox.
    pub fn is_store_failure(self) -> bool {
        use Refusal::*;
        matches!(self, OverQuota | DiskLow | NearlyFull | ReadOnly | Overloaded | Damaged | Unavailable)
    }

    /// The text for the client that was refused. It names the limit, if there is one.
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
            Self::AccessDenied(_) => "the device is refused",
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
