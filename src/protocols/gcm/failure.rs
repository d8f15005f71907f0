//! Why a message is not taken, and what each interface calls that.

use crate::model::Secrets;
use crate::store::Refusal;

pub const JSON_RULE: &str = "JSON_PARSING_ERROR: send one JSON object, no deeper than limits.nesting, with no half of a surrogate pair";

#[derive(Clone, Debug)]
pub enum Failure {
    /// Says what is wrong with the JSON, and names the field.
    Invalid(String),
    NoTarget,
    BadRegistration,
    /// The id does not open here, but may on another node.
    SecretMissing,
    OtherSender,
    OtherPackage,
    TooBig,
    Refused(Refusal),
    /// For the sake of the topic's followers, rather than the store's.
    TopicRefused(Refusal),
    Draining,
    BadAck,
}

impl Failure {
    pub fn invalid(rule: impl Into<String>) -> Self {
        Self::Invalid(rule.into())
    }

    pub fn xmpp_error(&self) -> &'static str {
        self.errors().0
    }

    pub fn http_error(&self) -> &'static str {
        self.errors().1
    }

    fn errors(&self) -> (&'static str, &'static str) {
        match self {
            Self::Invalid(_) | Self::Refused(Refusal::AmbiguousName) => ("INVALID_JSON", "InvalidParameters"),
            Self::NoTarget => ("INVALID_JSON", "MissingRegistration"),
            Self::BadRegistration | Self::Refused(Refusal::UnknownName) => {
                ("BAD_REGISTRATION", "InvalidRegistration")
            }
            Self::OtherSender => ("BAD_REGISTRATION", "MismatchSenderId"),
            Self::OtherPackage => ("BAD_REGISTRATION", "InvalidPackageName"),
            Self::TooBig => ("INVALID_JSON", "MessageTooBig"),
            Self::Refused(Refusal::Unknown) => ("DEVICE_UNREGISTERED", "NotRegistered"),
            Self::Refused(
                Refusal::SubscriptionFull | Refusal::DeviceFull | Refusal::FleetStored | Refusal::FleetRate,
            ) => ("DEVICE_MESSAGE_RATE_EXCEEDED", "DeviceMessageRateExceeded"),
            Self::TopicRefused(_) => ("TOPICS_MESSAGE_RATE_EXCEEDED", "TopicsMessageRateExceeded"),
            Self::Refused(_) | Self::SecretMissing => ("SERVICE_UNAVAILABLE", "Unavailable"),
            Self::Draining => ("CONNECTION_DRAINING", "Unavailable"),
            Self::BadAck => ("BAD_ACK", "InvalidParameters"),
        }
    }

    pub fn description(&self) -> &str {
        match self {
            Self::Invalid(rule) => rule,
            Self::NoTarget => "to is missing; give a registration id, /topics/<name> or /devices/<name>",
            Self::BadRegistration => {
                "this server did not issue that registration id; check that it was stored whole"
            }
            Self::SecretMissing => Secrets::INCOMPLETE,
            Self::OtherSender => "that registration id is another sender's",
            Self::OtherPackage => "that registration id is not of the app in restricted_package_name",
            Self::TooBig => "the keys and values of data and notification are over limits.payload",
            Self::Refused(Refusal::Unknown) => "the app has unregistered, or its device has been forgotten",
            Self::Refused(refusal) | Self::TopicRefused(refusal) => refusal.cause(),
            Self::Draining => "the server is stopping; send it again on a new connection",
            Self::BadAck => "an ack needs the message_id that it answers, and as to whom that came from",
        }
    }
}
