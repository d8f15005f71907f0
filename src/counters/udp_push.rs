//! What Open-Xchange UDP push counts.

use super::Counter;

/// Why a datagram was ignored, or an event refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    Malformed,
    /// Its source may not send that action.
    Untrusted,
    /// It would have datagrams sent where they may not go.
    Target,
    RegistrationsFull,
    EventsFull,
    HostsFull,
    /// Too much is on its way to the store.
    Busy,
    Store,
}

impl Refused {
    pub const LABELLED: [(Self, &str); 8] = [
        (Self::Malformed, "malformed"),
        (Self::Untrusted, "untrusted"),
        (Self::Target, "target"),
        (Self::RegistrationsFull, "registrations_full"),
        (Self::EventsFull, "events_full"),
        (Self::HostsFull, "hosts_full"),
        (Self::Busy, "busy"),
        (Self::Store, "store"),
    ];
}

/// What a datagram is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Register,
    RegisterSync,
    PushSync,
    HostRegister,
    Ok,
    Push,
}

impl Kind {
    pub const LABELLED: [(Self, &str); 6] = [
        (Self::Register, "register"),
        (Self::RegisterSync, "register_sync"),
        (Self::PushSync, "push_sync"),
        (Self::HostRegister, "host_register"),
        (Self::Ok, "ok"),
        (Self::Push, "push"),
    ];
}

#[derive(Debug, Default)]
pub struct UdpPush {
    pub registrations: Counter,
    pub hosts: Counter,
    pub events_waiting: Counter,
    pub events: Counter,
    pub events_merged: Counter,
    pub send_errors: Counter,
    pub received: [Counter; Kind::LABELLED.len()],
    pub sent: [Counter; Kind::LABELLED.len()],
    pub refused: [Counter; Refused::LABELLED.len()],
}
