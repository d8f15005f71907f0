//! The HTTP status of a refusal by the store.

use crate::store::Refusal;
use crate::wire::http::Status;

/// The status for a temporary refusal: 429 if the client's own limits are the cause, and 503 if the server's are.
pub fn status_of(refusal: Refusal) -> Status {
    match refusal {
        Refusal::SubscriptionFull
        | Refusal::DeviceFull
        | Refusal::FanOutBehind
        | Refusal::FleetStored
        | Refusal::FleetRate
        | Refusal::TooManyFollowers
        | Refusal::TooManySubscriptions => Status::TOO_MANY_REQUESTS,
        _ => Status::UNAVAILABLE,
    }
}
