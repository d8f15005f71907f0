//! The code and the text of the WebSocket close frame for each reason.

use crate::model::{CloseReason, Secrets};

macro_rules! close_frames {
    ($($name:ident = $code:literal, $text:expr;)*) => {
        impl CloseReason {
            pub const fn code(self) -> u16 {
                match self { $(Self::$name => $code,)* }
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

close_frames! {
    Left = 1000, "";
    Unregistered = 1000, "unregistered";
    Redirected = 1000, "connect to the host in AUTH:REDIRECT";
    Lapsed = 1001, "no traffic within the PINGINTERVAL";
    Silent = 1001, "no answer to a ping within limits.ping_timeout";
    BadFrame = 1002, "the frame breaks RFC 6455";
    Binary = 1003, "send text frames";
    BadVersion = 1002, "the only version is v1";
    BadInterval = 1008, "PINGINTERVAL is whole seconds, from 1 to channel.max_ping_interval";
    Malformed = 1008, "not a frame of the Channel Service, or a field is missing, or a message id is over 256 bytes";
    NotUtf8 = 1007, "the text is not UTF-8";
    BadJson = 1007, "the message is not a JSON object, or is deeper than limits.nesting";
    BadCredential = 1008, "the token or key is not valid for this server";
    OutOfOrder = 1008, "start with hello, or with HELO and then AUTH, and do so once";
    SignInTimeout = 1008, "not signed in within limits.sign_in_timeout";
    OverBudget = 1008, "held buffers longest while limits.buffer_memory was spent";
    TooSlow = 1008, "over limits.channel_unsent of messages that are not stored are waiting to be read";
    TooBig = 1009, "the message is over limits.websocket_message";
    Draining = 1012, "the server is stopping";
    Full = 1013, "the server is at limits.connections; try again later";
    StoreUnavailable = 1013, "the store is unavailable; try again later";
    StoreBehind = 1013, "the store is behind; try again in 10 seconds";
    SecretMissing = 1013, Secrets::INCOMPLETE;
    StoreReset = 1012, "the store has lost its data; connect and register again";
    Disconnected = 1001, "an operator has closed this connection";
    Replaced = 4409, "this device signed in on another connection";
    Asleep = 4774, "UDP wake-up";
    AccessChanged = 1012, "what this device may use has changed; connect again";
    Anonymous = 4403, "only devices of a fleet may sign in; enrol through /e/<key or code>";
    WrongKey = 4403, "the enrolment key or code is not valid for this server";
    CodeExpired = 4403, "the enrolment code has expired; ask for a new one";
    CodeSpent = 4403, "the enrolment code has been used, or replaced by a newer one";
    WrongCertificate = 4403, "the client certificate is expired, not from the fleet's CA, or not for this device's name";
    CertificateRequired = 4403, "this device enrolled with a client certificate, and must show it";
    Banned = 4403, "this device is banned";
    Superseded = 4403, "another device has enrolled under this one's name";
    ServiceRefused = 4403, "this device may not use that service";
    FleetFull = 4403, "the fleet is at its max_devices";
}
