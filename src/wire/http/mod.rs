//! The server's side of HTTP/1.1 (RFC 9112).

mod chunked;
mod forwarded;
mod head;
mod reader;
mod response;

pub use head::{Head, is_loopback, path_in};
pub use reader::{Progress, Reader, Request};
pub use response::{Date, Manner, Response, Status};

/// A request that cannot be read. The connection cannot go on after one, since its end is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Malformed(&'static str),
    HeadTooLarge,
    TooManyHeaders,
    BodyTooLarge,
    UnknownCoding,
    UnknownExpectation,
}

/// Why a request was refused before it reached its route, which puts that in its protocol's form.
pub struct Problem {
    pub status: Status,
    pub reason: &'static str,
    pub detail: &'static str,
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        let (status, reason, detail) = match fault {
            Fault::Malformed(detail) => (Status::BAD_REQUEST, "Malformed HTTP request", detail),
            Fault::HeadTooLarge => (Status::HEADERS_TOO_LARGE, "Head too big", "over limits.http_head"),
            Fault::TooManyHeaders => {
                (Status::HEADERS_TOO_LARGE, "Too many headers", "over limits.http_headers")
            }
            Fault::BodyTooLarge => (Status::CONTENT_TOO_LARGE, "Body too big", "over limits.http_body"),
            Fault::UnknownCoding => {
                (Status::NOT_IMPLEMENTED, "Unknown Transfer-Encoding", "use chunked alone")
            }
            Fault::UnknownExpectation => {
                (Status::EXPECTATION_FAILED, "Unknown Expect", "use 100-continue alone")
            }
        };
        Self { status, reason, detail }
    }
}
