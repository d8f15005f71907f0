//! Errors in Matrix's standard form. A homeserver logs them, so none quotes a pushkey.

use crate::wire::http::{Problem, Response, Status};

pub fn not_json() -> Response {
    error(Status::BAD_REQUEST, "M_NOT_JSON", "Send one JSON object, no deeper than limits.nesting")
}

pub fn bad_json(message: &str) -> Response {
    error(Status::BAD_REQUEST, "M_BAD_JSON", message)
}

pub fn too_large(message: &str) -> Response {
    of_status(Status::CONTENT_TOO_LARGE, message)
}

pub fn try_later(status: Status, cause: &str) -> Response {
    of_status(status, &format!("Send it again after Retry-After: {cause}")).retry_later()
}

pub fn unrecognized() -> Response {
    of_status(Status::NOT_FOUND, "This is a push gateway, and serves only /_matrix/push/v1/notify")
}

pub fn refuse(problem: &Problem) -> Response {
    of_status(problem.status, &format!("{}: {}", problem.reason, problem.detail))
}

fn of_status(status: Status, message: &str) -> Response {
    let code = match status {
        Status::NOT_FOUND | Status::METHOD_NOT_ALLOWED => "M_UNRECOGNIZED",
        Status::CONTENT_TOO_LARGE => "M_TOO_LARGE",
        Status::TOO_MANY_REQUESTS => "M_LIMIT_EXCEEDED",
        _ => "M_UNKNOWN",
    };
    error(status, code, message)
}

fn error(status: Status, code: &str, message: &str) -> Response {
    Response::json(status, |body| {
        body.text("errcode", code).text("error", message);
    })
}
