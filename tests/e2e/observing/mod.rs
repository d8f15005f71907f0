//! The admin port: metrics, the device look-up, and who may use them.

mod guard;
mod lookup;
mod metrics;

use serde_json::Value;

use crate::harness::{Response, Server};

fn call(server: &Server, method: &str, path: &str) -> Response {
    server.admin().request(method, path, "", "")
}

#[track_caller]
fn look_up(server: &Server, clue: &str) -> Value {
    let response = server.admin().request("POST", "/api/lookup", "", clue);
    assert_eq!(response.status, 200, "{}", response.text());
    response.json()
}

fn path_of(report: &Value) -> String {
    format!("/api/devices/{}", report["id"].as_str().unwrap())
}
