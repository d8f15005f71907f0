//! The server's side of HTTP/1.1 (RFC 9112).

mod chunked;
mod head;
mod reader;
mod response;

pub use head::Head;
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

impl Fault {
    pub fn response(self) -> Response {
        let (status, reason, detail) = match self {
            Self::Malformed(detail) => (Status::BAD_REQUEST, "Malformed HTTP request", detail),
            Self::HeadTooLarge => (Status::HEADERS_TOO_LARGE, "Head too big", "over limits.http_head"),
            Self::TooManyHeaders => {
                (Status::HEADERS_TOO_LARGE, "Too many headers", "over limits.http_headers")
            }
            Self::BodyTooLarge => (Status::CONTENT_TOO_LARGE, "Body too big", "over limits.http_body"),
            Self::UnknownCoding => {
                (Status::NOT_IMPLEMENTED, "Unknown Transfer-Encoding", "use chunked alone")
            }
            Self::UnknownExpectation => {
                (Status::EXPECTATION_FAILED, "Unknown Expect", "use 100-continue alone")
            }
        };
        Response::error(status, reason).detail(detail)
    }
}
