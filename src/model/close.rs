//! The reasons for which a device's connection ends. `protocols/close.rs` maps each to what the device is told.

macro_rules! close_reasons {
    ($($name:ident = $label:literal;)*) => {
        /// Add new variants last: nodes send each other a variant by its index.
        #[derive(Clone, Copy, Debug, serde::Deserialize, serde::Serialize, PartialEq, Eq)]
        pub enum CloseReason {
            $($name,)*
        }

        impl CloseReason {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// The reason's label in the metrics.
            pub const fn label(self) -> &'static str {
                match self { $(Self::$name => $label,)* }
            }
        }
    };
}

close_reasons! {
    Left = "left";
    Unregistered = "unregistered";
    Redirected = "redirected";
    Lapsed = "lapsed";
    Silent = "silent";
    BadFrame = "bad_frame";
    Binary = "binary";
    BadVersion = "bad_version";
    BadInterval = "bad_interval";
    Malformed = "malformed";
    NotUtf8 = "not_utf8";
    BadJson = "bad_json";
    BadCredential = "bad_credential";
    OutOfOrder = "out_of_order";
    SignInTimeout = "sign_in_timeout";
    OverBudget = "over_budget";
    TooSlow = "too_slow";
    TooBig = "too_big";
    Draining = "draining";
    Full = "full";
    StoreUnavailable = "store_unavailable";
    StoreBehind = "store_behind";
    SecretMissing = "secret_missing";
    StoreReset = "store_reset";
    Disconnected = "disconnected";
    Replaced = "replaced";
    Asleep = "asleep";
    AccessChanged = "access_changed";
    Anonymous = "anonymous";
    WrongKey = "wrong_key";
    CodeExpired = "code_expired";
    CodeSpent = "code_spent";
    WrongCertificate = "wrong_certificate";
    CertificateRequired = "certificate_required";
    Banned = "banned";
    Superseded = "superseded";
    ServiceRefused = "service_refused";
    FleetFull = "fleet_full";
}
