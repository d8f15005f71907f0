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
    let mut verdict = Some(false);
    for start in METHODS.iter().flat_map(|method| PATHS.map(|path| format!("{method} {path}"))) {
        match input.strip_prefix(start.as_bytes()) {
            Some([b' ' | b'?', ..]) => return Some(true),
            _ if start.as_bytes().starts_with(input) => verdict = None,
            _ => {}
        }
    }
    verdict
}

impl Protocols {
    /// For a request that [`is_check`].
    pub fn check_health(&self, head: &Head) -> Response {
        if !METHODS.contains(&head.method) {
            return plain_refusal(&WRONG_METHOD).header("Allow", &METHODS.join(", "));
        }
        let (status, text) = match head.path {
            "/healthz" => (Status::OK, "ok\n"),
            _ if self.site.is_ready.load(Ordering::Relaxed) => (Status::OK, "ready\n"),
            _ => (Status::UNAVAILABLE, "not ready\n"),
        };
        Response::new(status).header("Cache-Control", "no-store").body("text/plain", text.as_bytes())
    }
}
