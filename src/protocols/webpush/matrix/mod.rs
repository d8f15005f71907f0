//! A Matrix push gateway for this server's own Web Push URLs. `docs/matrix.md` describes it.

mod content;
mod error;
mod notification;
mod sender;

pub use error::{refuse, unrecognized};
pub use sender::{Pending, post, resume};

use crate::wire::http::{Response, Status};

/// What a UnifiedPush app looks for on its push URL's host, before it falls back to a public gateway.
pub fn discovery() -> Response {
    Response::json(Status::OK, |body| {
        body.object("unifiedpush", |about| {
            about.text("gateway", "matrix");
        });
    })
}
