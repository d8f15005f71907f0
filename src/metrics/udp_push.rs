//! What Open-Xchange UDP push counts.

use super::Counter;
use super::labels::labels;

labels! {
    /// Why a datagram was ignored, or an event refused.
    Refused {
        Malformed = "malformed",
        /// Its source may not send that action.
        Untrusted = "untrusted",
        /// It would have datagrams sent where they may not go.
        Target = "target",
        RegistrationsFull = "registrations_full",
        EventsFull = "events_full",
        HostsFull = "hosts_full",
        /// Too much is on its way to the store.
        Busy = "busy",
        Store = "store",
    }

    /// What a datagram is.
    Kind {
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
    pub received: [Counter; Kind::LABELLED.len()],
    pub sent: [Counter; Kind::LABELLED.len()],
    pub refused: [Counter; Refused::LABELLED.len()],
}
