//! A device's place in a fleet. The store writes these types as they are declared here.

use serde::{Deserialize, Serialize};

use super::{CloseReason, sha256};

pub const NAME_RULE: &str = "a name is 1 to 255 bytes, with no control character and no space at either end";

/// What a fleet is stored as: a hash of its name.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FleetId(pub u32);

impl FleetId {
    /// Of devices that belong to no fleet.
    pub const ANONYMOUS: Self = Self(0);

    pub fn of(name: &str) -> Self {
        Self(u32::from_be_bytes(sha256(&[b"fleet:", name.as_bytes()])).max(1))
    }
}

/// What a device's name is found by, in whichever fleets have it.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct NameDigest(pub [u8; 16]);

impl NameDigest {
    pub fn of(name: &str) -> Self {
        Self(sha256(&[b"name:", name.as_bytes()]))
    }
}

/// Whether it keeps to [`NAME_RULE`].
pub fn is_name(text: &str) -> bool {
    (1..=255).contains(&text.len()) && text.trim() == text && !text.contains(char::is_control)
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub struct Enrolment {
    pub fleet: FleetId,
    pub is_banned: bool,
    /// Another device has taken its name.
    pub is_superseded: bool,
}

impl Enrolment {
    /// Why its credential is refused, whatever the settings say.
    pub fn exclusion(self) -> Option<Exclusion> {
        match self {
            Self { is_banned: true, .. } => Some(Exclusion::Banned),
            Self { is_superseded: true, .. } => Some(Exclusion::Superseded),
            _ => None,
        }
    }
}

/// A device's name, and how it came by it.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Naming {
    pub name: String,
    pub proof: Proof,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub enum Proof {
    /// The device must show one at every sign-in.
    Certificate,
    Code(CodeId),
    /// The device has used its own credential since.
    SpentCode,
}

/// Tells the codes for one name apart.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct CodeId(pub [u8; 8]);

macro_rules! exclusions {
    ($($name:ident,)*) => {
        /// Why a device is refused. Each has the close reason of the same name.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Exclusion {
            $($name,)*
        }

        impl Exclusion {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub const fn close_reason(self) -> CloseReason {
                match self { $(Self::$name => CloseReason::$name,)* }
            }
        }
    };
}

exclusions! {
    Anonymous,
    WrongKey,
    CodeExpired,
    CodeSpent,
    WrongCertificate,
    CertificateRequired,
    Banned,
    Superseded,
    ServiceRefused,
    FleetFull,
}
