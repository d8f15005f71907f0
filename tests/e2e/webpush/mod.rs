//! Web Push, with plain text for bodies: the server never looks inside one.

mod broadcasts;
mod delivery;
mod dialect;
mod endpoint;
mod matrix;
mod vapid;

use crate::harness::Response;

/// Checks an error's whole form, and that its message has `named` in it.
#[track_caller]
fn expect_error(response: &Response, status: u16, errno: u16, named: &str) {
    let body = response.json();
    assert!(response.status == status && body["code"] == status && body["errno"] == errno, "{body}");
    assert!(body["error"].is_string() && body["message"].as_str().unwrap().contains(named), "{body}");
}
