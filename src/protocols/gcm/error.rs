//! Why a message is refused, and the error code that each of the two interfaces has for that.

use super::registration::TOPIC_RULE;
use crate::model::Secrets;
use crate::store::Refusal;

/// What is wrong with a message's JSON. Each text names the field.
#[derive(Clone, Debug, thiserror::Error)]
pub enum FieldError {
    #[error(
        "JSON_PARSING_ERROR: send one JSON object, no deeper than limits.nesting, with no half of a surrogate pair"
    )]
    NotJson,
    #[error("{0} must be an object")]
    NotObject(&'static str),
    #[error("{name} must be a string of at most {bytes_max} bytes")]
    NotText { name: &'static str, bytes_max: usize },
    #[error("{0} must be true or false")]
    NotBoolean(&'static str),
    #[error("message_id is missing")]
    NoMessageId,
    #[error("message_type must be ack, or be left out")]
    MessageType,
    #[error("time_to_live must be whole seconds, from 0 to 2419200")]
    TimeToLive,
    #[error("priority must be normal or high")]
    Priority,
    #[error("data: the key {0:?} is reserved, as are from and all that start with google")]
    ReservedKey(String),
    #[error("to must be a string")]
    To,
    #[error("to: {TOPIC_RULE}")]
    Topic,
    #[error("condition is not supported; send to each topic")]
    Condition,
    #[error("registration_ids must be a list of up to 1000 strings")]
    RegistrationIds,
    #[error("registration_ids is for HTTP; send one message to each, with to")]
    RegistrationIdsOverXmpp,
    #[error("give to or registration_ids, not both")]
    BothTargets,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum SendError {
    #[error(transparent)]
    Invalid(#[from] FieldError),
    #[error("to is missing; give a registration id, /topics/<name> or /devices/<name>")]
    NoTarget,
    #[error("this server did not issue that registration id; check that it was stored whole")]
    BadRegistration,
    /// The registration id cannot be decrypted here. Another node may have the secret that this one lacks.
    #[error("{}", Secrets::INCOMPLETE)]
    SecretMissing,
    #[error("that registration id is another sender's")]
    OtherSender,
    #[error("that registration id is not of the app in restricted_package_name")]
    OtherPackage,
    #[error("the keys and values of data and notification are over limits.payload")]
    TooBig,
    #[error("{}", describe(*.0))]
    Refused(Refusal),
    /// A message to a topic was refused for a limit on the topic, and not because the store is failing.
    #[error("{}", .0.cause())]
    TopicRefused(Refusal),
    #[error("the server is stopping; send it again on a new connection")]
    Draining,
    #[error("an ack needs the message_id that it answers, and as to whom that came from")]
    BadAck,
}

fn describe(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::Unknown => "the app has unregistered, or its device has been forgotten",
        _ => refusal.cause(),
    }
}

impl SendError {
    pub fn xmpp_code(&self) -> &'static str {
        self.codes().0
    }

    pub fn http_code(&self) -> &'static str {
        self.codes().1
    }

    /// The error's code over XMPP, and its code over HTTP.
    fn codes(&self) -> (&'static str, &'static str) {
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
}
