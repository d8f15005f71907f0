//! The errors that senders get. Libraries act on the status and `errno`; the message is for their developers.

use crate::protocols::status::status_of;
use crate::store::Refusal;
use crate::wire::http::{Problem, Response, Status};

#[derive(Clone, Copy)]
pub enum Errno {
    NotOurToken = 102,
    TooLarge = 104,
    Unsubscribed = 106,
    Vapid = 109,
    Encryption = 110,
    /// A header that is missing or unreadable, and has no number of its own.
    Header = 111,
    Topic = 113,
    NegativeTtl = 114,
    TryLater = 201,
}

impl Errno {
    /// The response for this error, with its usual HTTP status.
    pub fn because(self, message: &str) -> Response {
        match self {
            Self::NotOurToken => self.response(Status::NOT_FOUND, message),
            Self::TooLarge => self.response(Status::CONTENT_TOO_LARGE, message),
            Self::Unsubscribed => self.response(Status::GONE, message),
            Self::Vapid => self.response(Status::UNAUTHORIZED, message).header("WWW-Authenticate", "vapid"),
            _ => self.response(Status::BAD_REQUEST, message),
        }
    }

    fn response(self, status: Status, message: &str) -> Response {
        Response::json(status, |body| {
            body.number("code", status.code).number("errno", self as u16);
            body.text("error", status.phrase).text("message", message);
        })
    }
}

/// The response to a refusal by the store.
pub fn refused(refusal: Refusal) -> Response {
    if refusal == Refusal::Unknown {
        return Errno::Unsubscribed.because("The device has unsubscribed; delete this subscription");
    }
    try_later(status_of(refusal), refusal.cause())
}

pub fn try_later(status: Status, cause: &str) -> Response {
    Errno::TryLater.response(status, &format!("Send it again after Retry-After: {cause}")).retry_later()
}

/// The response to a request that was refused before it reached its route.
pub fn refuse(problem: &Problem) -> Response {
    let errno = match problem.status {
        Status::CONTENT_TOO_LARGE => Errno::TooLarge,
        Status::UNAVAILABLE | Status::REQUEST_TIMEOUT => Errno::TryLater,
        _ => Errno::Header,
    };
    errno.response(problem.status, &format!("{}: {}", problem.reason, problem.detail))
}
