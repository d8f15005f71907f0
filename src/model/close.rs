//! Why a WebSocket ends: one list for the close frames and for the metrics' labels.

macro_rules! close_reasons {
    ($($name:ident = $code:literal, $label:literal, $text:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum CloseReason {
            $($name,)*
        }

        impl CloseReason {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub const fn code(self) -> u16 {
                match self { $(Self::$name => $code,)* }
            }

            pub const fn label(self) -> &'static str {
                match self { $(Self::$name => $label,)* }
            }

            /// What the close frame tells the device's developer.
            pub const fn text(self) -> &'static str {
                match self { $(Self::$name => $text,)* }
            }
        }

        // A control frame holds 125 bytes, two of them the code.
        const _: () = { $(assert!($text.len() <= 123);)* };
    };
}

close_reasons! {
    Left = 1000, "left", "";
    Unregistered = 1000, "unregistered", "unregistered";
    Redirected = 1000, "redirected", "connect to the host in AUTH:REDIRECT";
    Lapsed = 1001, "lapsed", "no traffic within the PINGINTERVAL";
    Silent = 1001, "silent", "no answer to a ping within limits.ping_timeout";
    BadFrame = 1002, "bad_frame", "the frame breaks RFC 6455";
    Binary = 1003, "binary", "send text frames";
    BadVersion = 1002, "bad_version", "the only version is v1";
    BadInterval = 1008, "bad_interval", "PINGINTERVAL is whole seconds, from 1 to channel.max_ping_interval";
    Malformed = 1008, "malformed", "not a frame of the Channel Service, or a field is missing, or a message id is over 256 bytes";
    NotUtf8 = 1007, "not_utf8", "the text is not UTF-8";
    BadJson = 1007, "bad_json", "the message is not a JSON object, or is deeper than limits.nesting";
    BadCredential = 1008, "bad_credential", "the token or key is not valid for this server";
    OutOfOrder = 1008, "out_of_order", "start with hello, or with HELO and then AUTH, and do so once";
    SignInTimeout = 1008, "sign_in_timeout", "not signed in within limits.sign_in_timeout";
    OverBudget = 1008, "over_budget", "held buffers longest while limits.buffer_memory was spent";
    TooSlow = 1008, "too_slow", "over limits.channel_unsent of messages that are not stored are waiting to be read";
    TooBig = 1009, "too_big", "the message is over limits.websocket_message";
    Draining = 1012, "draining", "the server is stopping";
    Full = 1013, "full", "the server is at limits.connections; try again later";
    StoreUnavailable = 1013, "store_unavailable", "the store is unavailable; try again later";
    SecretMissing = 1013, "secret_missing", super::Secrets::INCOMPLETE;
    StoreReset = 1012, "store_reset", "the store has lost its data; connect and register again";
    Disconnected = 1001, "disconnected", "an operator has closed this connection";
    Replaced = 4409, "replaced", "this device signed in on another connection";
    Asleep = 4774, "asleep", "UDP wake-up";
}
