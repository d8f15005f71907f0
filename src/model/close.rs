//! Why a WebSocket ends: one list for the close frames and for the metrics' labels.

macro_rules! close_reasons {
    ($($name:ident = $code:literal, $label:literal, $text:literal;)*) => {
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
    Silent = 1001, "silent", "no answer to a ping within limits.ping_timeout";
    BadFrame = 1002, "bad_frame", "the frame breaks RFC 6455";
    Binary = 1003, "binary", "send text frames";
    NotUtf8 = 1007, "not_utf8", "the text is not UTF-8";
    BadJson = 1007, "bad_json", "the message is not a JSON object, or is deeper than limits.nesting";
    BadCredential = 1008, "bad_credential", "the token is not valid for this server";
    OutOfOrder = 1008, "out_of_order", "send hello first, and once";
    SignInTimeout = 1008, "sign_in_timeout", "not signed in within limits.sign_in_timeout";
    OverBudget = 1008, "over_budget", "held buffers longest while limits.buffer_memory was spent";
    TooBig = 1009, "too_big", "the message is over limits.websocket_message";
    Draining = 1012, "draining", "the server is stopping";
    Full = 1013, "full", "the server is at limits.connections; try again later";
    StoreUnavailable = 1013, "store_unavailable", "the store is unavailable; try again later";
    Replaced = 4409, "replaced", "this device signed in on another connection";
    Asleep = 4774, "asleep", "UDP wake-up";
}
