//! What Open-Xchange UDP push counts.

use super::Counter;
use super::labels::labels;

labels! {
    /// Why a datagram was ignored, or an event refused.
    Rejection {
        Malformed = "malformed",
        /// The datagram's source may not send that action.
        Untrusted = "untrusted",
        /// The package names an address to which datagrams may not be sent.
        Target = "target",
        RegistrationsFull = "registrations_full",
        EventsFull = "events_full",
        HostsFull = "hosts_full",
        /// Too many writes are on their way to the store.
        Busy = "busy",
        Store = "store",
    }

    /// The type of a datagram.
    PackageKind {
        Register = "register",
        RegisterSync = "register_sync",
        PushSync = "push_sync",
        HostRegister = "host_register",
        Ok = "ok",
        Push = "push",
    }
}

#[derive(Debug, Default)]
pub struct UdpPush {
    pub registrations: Counter,
    pub hosts: Counter,
    pub events_waiting: Counter,
    pub events: Counter,
    pub events_merged: Counter,
    pub send_errors: Counter,
    pub received: [Counter; PackageKind::LABELLED.len()],
    pub sent: [Counter; PackageKind::LABELLED.len()],
    pub refused: [Counter; Rejection::LABELLED.len()],
}
