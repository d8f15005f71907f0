//! The values of labels. Each enum also indexes an array of counters.

/// Defines enums whose `LABELLED` lists each variant with its label, in order.
macro_rules! labels {
    ($($(#[$doc:meta])* $name:ident { $($(#[$note:meta])* $variant:ident = $label:literal,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$note])* $variant,)*
        }

        impl $name {
            pub const LABELLED: [(Self, &str); [$($label),*].len()] = [$((Self::$variant, $label)),*];
        }
    )*};
}

pub(crate) use labels;

labels! {
    /// What became of a message.
    Outcome {
        Accepted = "accepted",
        Delivered = "delivered",
        Acknowledged = "acknowledged",
        Expired = "expired",
        /// A broadcast passed over a member whose mailbox was full, live-only mail found its device far behind,
        /// or a receipt found its sender's stream full.
        Skipped = "skipped",
        Replaced = "replaced",
        Withdrawn = "withdrawn",
        /// A browser got the message, and its application then failed to handle it.
        Nacked = "nacked",
        /// From a device, and taken for an outside service or a GCM sender.
        Relayed = "relayed",
        /// From a device, and answered with a NACK.
        NotRelayed = "not_relayed",
        /// From an outside service, and written to its device.
        Forwarded = "forwarded",
        NotConnected = "not_connected",
        /// From an outside service, and neither written nor reported on.
        Dropped = "dropped",
    }

    /// The kinds of stanza that are counted on GCM's XMPP connections.
    Stanza {
        Ack = "ack",
        /// A nack, or a stanza error in its place.
        Nack = "nack",
        /// An upstream message or a receipt, each time that it is sent.
        Upstream = "upstream",
        UpstreamAck = "upstream_ack",
    }

    /// How a TLS session began.
    Handshake {
        Full = "full",
        Resumed = "resumed",
    }

    /// The state of a signed-in device's connection.
    DeviceState {
        /// New mail goes straight to its socket.
        Live = "live",
        /// The device's mail is being read from the store.
        Behind = "behind",
        /// The device has yet to answer a ping.
        Silent = "silent",
    }

    /// Why a well-formed request was refused. Most are named for their limit.
    RefusalReason {
        NotSubscribed = "not_subscribed",
        SubscriptionMessages = "subscription_messages",
        DeviceMessages = "device_messages",
        UpstreamMessages = "upstream_messages",
        DeviceSubscriptions = "device_subscriptions",
        FanOutBehind = "fan_out_behind",
        StoreSize = "store_size",
        DiskReserve = "disk_reserve",
        StoreUnavailable = "store_unavailable",
        StoreBehind = "store_behind",
        StoreDamaged = "store_damaged",
        Connections = "connections",
        FleetQuota = "fleet_quota",
    }

    /// Why a client was refused for its address.
    AddressRefusal {
        ConnectionRate = "connection_rate",
        RequestRate = "request_rate",
        BadHeader = "bad_proxy_header",
        UnexpectedHeader = "unexpected_proxy_header",
    }

    /// How a reload of the settings ended.
    Reload {
        Applied = "applied",
        Refused = "refused",
    }

    /// The quotas that a fleet's settings can set.
    Quota {
        Devices = "devices",
        StoredBytes = "stored_bytes",
        Rate = "rate",
    }
}
