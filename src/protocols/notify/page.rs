//! `/push.js`: the application's side of the API, for a page in any browser.

use crate::wire::http::{Response, Status};

pub fn script() -> Response {
    Response::new(Status::OK)
        .header("Cache-Control", "max-age=3600")
        .header("Cross-Origin-Resource-Policy", "cross-origin")
        .body("text/javascript; charset=utf-8", &include_bytes!("push.js")[..])
}
