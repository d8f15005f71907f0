//! The errors of `/api`. Each is answered with its status and one line of text, with the cause and the cure.

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};

use crate::links::BoxedError;
use crate::links::udp_push::SubmitError;
use crate::model::NAME_RULE;
use crate::protocols::trace::NOT_KEPT;
use crate::store::Refusal;

const UNRECOGNIZED_KEY: &str = "that is no device id or name, and no URL or registration id that one of this server's \
    secrets made; check that it is whole";

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("the server is starting; try again later")]
    Starting,
    #[error("{}", .0.cause())]
    Store(Refusal),
    #[error(transparent)]
    Task(#[from] tokio::task::JoinError),
    #[error("the body is cut short, or over limits.http_body")]
    BodyTooLarge,
    #[error("the body took over limits.request_timeout")]
    BodyTimedOut,
    /// A protocol's own parser has refused the query or the body.
    #[error(transparent)]
    Invalid(BoxedError),

    #[error("a device's id is a UUID; POST anything else to /api/lookup")]
    MalformedDeviceId,
    #[error("{UNRECOGNIZED_KEY}")]
    MalformedLookupKey,
    /// The key is a well-formed name, but no fleet has it.
    #[error("{UNRECOGNIZED_KEY}")]
    UnknownName,
    #[error("no device has enrolled under that name yet")]
    NameNotEnrolled,
    #[error("devices of several fleets have that name; choose one with ?fleet=")]
    AmbiguousName,
    #[error("no device has that URL now, so senders get 404 until one subscribes to it")]
    NoSubscribers,
    #[error("no such device is connected or stored: it never subscribed, or has been forgotten")]
    UnknownDevice,
    #[error("the device is not connected")]
    NotConnected,

    #[error("there is no such fleet in the settings; GET /api/fleets lists them")]
    UnknownFleet,
    #[error("presence must be connected, asleep, away or banned")]
    UnknownPresence,
    #[error("after must be the next of an earlier page with the same name")]
    MalformedCursor,
    #[error(r#"send {{"name":"…"}}, {{"names":["…"]}}, or a list of names"#)]
    MalformedNames,
    #[error("send 10,000 names at most at a time")]
    TooManyNames,
    #[error("name {number} is no good: {NAME_RULE}, as a JSON string")]
    MalformedName { number: usize },
    #[error("name {number} repeats an earlier one; give each once")]
    RepeatedName { number: usize },

    #[error("{NOT_KEPT}; for a GCM message, add ?sender=<id>")]
    UnknownMessage,
    #[error(
        "the body is the version; it and the name have 1 to {bytes_max} bytes, and the name is not \"errors\""
    )]
    MalformedBroadcast { bytes_max: usize },

    #[error("UDP push is off; set udp_push.listen")]
    UdpPushOff,
    #[error("the body must be a JSON object with folder, module, context and users")]
    MalformedEvent,
    #[error(transparent)]
    EventRefused(#[from] SubmitError),
}

impl ApiError {
    pub fn invalid(error: impl Into<BoxedError>) -> Self {
        Self::Invalid(error.into())
    }

    fn status(&self) -> StatusCode {
        match self {
            Self::Invalid(_)
            | Self::MalformedDeviceId
            | Self::MalformedLookupKey
            | Self::UnknownPresence
            | Self::MalformedCursor
            | Self::MalformedNames
            | Self::TooManyNames
            | Self::MalformedName { .. }
            | Self::RepeatedName { .. }
            | Self::MalformedBroadcast { .. }
            | Self::MalformedEvent => StatusCode::BAD_REQUEST,
            Self::UnknownName
            | Self::NameNotEnrolled
            | Self::NoSubscribers
            | Self::UnknownDevice
            | Self::UnknownFleet
            | Self::UnknownMessage
            | Self::UdpPushOff => StatusCode::NOT_FOUND,
            Self::BodyTimedOut => StatusCode::REQUEST_TIMEOUT,
            Self::AmbiguousName | Self::NotConnected | Self::Store(Refusal::TooManyVersions) => {
                StatusCode::CONFLICT
            }
            Self::BodyTooLarge | Self::EventRefused(SubmitError::TooLarge) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::EventRefused(SubmitError::Full) => StatusCode::TOO_MANY_REQUESTS,
            Self::Task(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Starting | Self::Store(_) | Self::EventRefused(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        Self::Store(refusal)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let text = format!("{self}\n");
        if matches!(self, Self::EventRefused(SubmitError::Full | SubmitError::Busy | SubmitError::Store(_))) {
            (self.status(), [(RETRY_AFTER, "1")], text).into_response()
        } else {
            (self.status(), text).into_response()
        }
    }
}
