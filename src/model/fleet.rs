//! A device's fleet and name. These types are stored, so their fields and variants must keep their order.

use serde::{Deserialize, Serialize};

use super::{CloseReason, sha256};

pub const NAME_RULE: &str = "a name is 1 to 255 bytes, with no control character and no space at either end";

/// A fleet's stored id: a hash of its name.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FleetId(pub u32);

impl FleetId {
    /// The id for devices that belong to no fleet.
    pub const ANONYMOUS: Self = Self(0);

    pub fn of(name: &str) -> Self {
        Self(u32::from_be_bytes(sha256(&[b"fleet:", name.as_bytes()])).max(1))
    }
}

/// The lookup key of a device name. It is the same in every fleet.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct NameDigest(pub [u8; 16]);

impl NameDigest {
    pub fn of(name: &str) -> Self {
        Self(sha256(&[b"name:", name.as_bytes()]))
    }
}

/// Whether `text` satisfies [`NAME_RULE`].
pub fn is_name(text: &str) -> bool {
    (1..=255).contains(&text.len()) && text.trim() == text && !text.contains(char::is_control)
}

/// A device's fleet, and whether the device is shut out.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub struct Enrolment {
    pub fleet: FleetId,
    pub is_banned: bool,
    /// Another device has taken this device's name.
    pub is_superseded: bool,
}

impl Enrolment {
    /// Why the device is denied access whatever the settings say, if it is.
    pub fn access_denial(self) -> Option<AccessDenial> {
        match self {
            Self { is_banned: true, .. } => Some(AccessDenial::Banned),
            Self { is_superseded: true, .. } => Some(AccessDenial::Superseded),
            _ => None,
        }
    }
}

/// A device's name, and how the device proved its right to it.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Naming {
    pub name: String,
    pub proof: Proof,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub enum Proof {
    /// A client certificate, which the device must present at every sign-in.
    Certificate,
    /// An enrolment code, which is still valid for a retry.
    Code(CodeId),
    /// An enrolment code that is spent, because the device has since signed in with its own credential.
    SpentCode,
}

/// Distinguishes the enrolment codes that were issued for one name.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct CodeId(pub [u8; 8]);

macro_rules! access_denials {
    ($($name:ident,)*) => {
        /// Why a device is denied access. Each variant has a [`CloseReason`] of the same name.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum AccessDenial {
            $($name,)*
        }

        impl AccessDenial {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub const fn close_reason(self) -> CloseReason {
                match self { $(Self::$name => CloseReason::$name,)* }
            }
        }
    };
}

access_denials! {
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
