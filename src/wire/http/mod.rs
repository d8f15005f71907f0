//! The server's side of HTTP/1.1 (RFC 9112).

mod chunked;
mod forwarded;
mod head;
mod reader;
mod response;

pub use head::{Head, is_loopback, path_in};
pub use reader::{Progress, Reader, Request};
pub use response::{Date, Response, ResponseOptions, Status};

/// A request that cannot be read. The connection cannot go on after one, since its end is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestError {
    Malformed(&'static str),
    HeadTooLarge,
    TooManyHeaders,
    BodyTooLarge,
    UnknownCoding,
    UnknownExpectation,
}

/// Why a request was refused before it reached its route. The route's protocol turns this into its own error body.
pub struct Problem {
    pub status: Status,
    pub reason: &'static str,
    pub detail: &'static str,
}

impl From<RequestError> for Problem {
    fn from(error: RequestError) -> Self {
        let (status, reason, detail) = match error {
            RequestError::Malformed(detail) => (Status::BAD_REQUEST, "Malformed HTTP request", detail),
            RequestError::HeadTooLarge => {
                (Status::HEADERS_TOO_LARGE, "Head too big", "over limits.http_head")
            }
            RequestError::TooManyHeaders => {
                (Status::HEADERS_TOO_LARGE, "Too many headers", "over limits.http_headers")
            }
            RequestError::BodyTooLarge => {
                (Status::CONTENT_TOO_LARGE, "Body too big", "over limits.http_body")
            }
            RequestError::UnknownCoding => {
                (Status::NOT_IMPLEMENTED, "Unknown Transfer-Encoding", "use chunked alone")
            }
            RequestError::UnknownExpectation => {
                (Status::EXPECTATION_FAILED, "Unknown Expect", "use 100-continue alone")
            }
        };
        Self { status, reason, detail }
    }
}
