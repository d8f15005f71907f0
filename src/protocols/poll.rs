//! Long polling: a request's frames come as a JSON array, and so do their replies and the device's mail.

use std::time::Duration;

use crate::model::CloseReason;
use crate::wire::http::{Response, Status};

/// Ends each of a poll's frames. JSON text cannot hold it.
pub(super) const END_OF_FRAME: u8 = 0;

/// The content of a long poll's request.
pub struct Poll {
    /// The request's frames, each followed by [`END_OF_FRAME`].
    pub frames: Vec<u8>,
    /// How long to hold the request if there is nothing to answer.
    pub wait: Duration,
}

/// Returns how many bytes of [`Poll::frames`] the first frame takes up, and that frame.
pub fn next_frame(frames: &mut [u8]) -> Option<(usize, &mut [u8])> {
    memchr::memchr(END_OF_FRAME, frames).map(|end| (end + 1, &mut frames[..end]))
}

/// The response to a poll. `items` is the JSON array so far, without its closing bracket.
pub fn answer(mut items: Vec<u8>) -> Response {
    items.extend_from_slice(if items.is_empty() { b"[]" } else { b"]" });
    Response::new(Status::OK).header("Cache-Control", "no-store").body("application/json", items)
}

/// The response to a poll that ends for a `reason` that would close a WebSocket.
pub fn close_response(reason: CloseReason, items: Vec<u8>) -> Response {
    match (reason, reason.code()) {
        (CloseReason::TooBig, _) => Response::error(Status::CONTENT_TOO_LARGE, "Body too big")
            .detail("the replies are over 128 KiB, so later frames were not read; send fewer at once"),
        (_, 1000) => answer(items),
        (_, 4403) => Response::error(Status::FORBIDDEN, reason.text()),
        (_, 4409) => Response::error(Status::CONFLICT, reason.text()),
        _ => unavailable(reason.text()),
    }
}

pub(super) fn unavailable(detail: &str) -> Response {
    Response::error(Status::UNAVAILABLE, "Try again later").detail(detail).retry_later()
}
