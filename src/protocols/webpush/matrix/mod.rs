//! A Matrix push gateway for this server's own Web Push URLs. `docs/matrix.md` describes it.

mod error;
mod notification;
mod salvage;
mod sender;

pub use error::{refuse, unrecognized};
pub use sender::{Pending, post, resume};

use crate::wire::http::{Response, Status};

/// What a UnifiedPush app looks for on its push URL's host, before it falls back to a public gateway.
pub fn discovery() -> Response {
    Response::json(Status::OK, |body| {
        _ = body.object("unifiedpush", |about| _ = about.text("gateway", "matrix"))
    })
}
