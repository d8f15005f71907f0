//! `/readyz` and `/healthz` on the public ports, where a load balancer checks the very path that its clients take.
//! Anyone can ask, so the answer gives no cause: the admin port has that.

use std::sync::atomic::Ordering;

use super::Protocols;
use super::protocol::{WRONG_METHOD, plain_refusal};
use crate::wire::http::{Head, Response, Status};

const METHODS: [&str; 3] = ["GET", "HEAD", "OPTIONS"];
const PATHS: [&str; 2] = ["/readyz", "/healthz"];

pub fn is_check(head: &Head) -> bool {
    PATHS.contains(&head.path)
}

/// Whether a connection's first bytes are those of a health check, or `None` if it is too early to say.
pub fn starts_check(input: &[u8]) -> Option<bool> {
    let mut is_check = Some(false);
    for start in METHODS.iter().flat_map(|method| PATHS.map(|path| format!("{method} {path}"))) {
        if let Some([b' ' | b'?', ..]) = input.strip_prefix(start.as_bytes()) {
            return Some(true);
        }
        if start.as_bytes().starts_with(input) {
            is_check = None;
        }
    }
    is_check
}

impl Protocols {
    /// Answers a request for which [`is_check`] is true.
    pub fn check_health(&self, head: &Head) -> Response {
        if !METHODS.contains(&head.method) {
            return plain_refusal(&WRONG_METHOD).header("Allow", &METHODS.join(", "));
        }
        let (status, text) = if head.path == "/healthz" {
            (Status::OK, "ok\n")
        } else if self.site.is_ready.load(Ordering::Relaxed) {
            (Status::OK, "ready\n")
        } else {
            (Status::UNAVAILABLE, "not ready\n")
        };
        Response::new(status).header("Cache-Control", "no-store").body("text/plain", text.as_bytes())
    }
}
