//! The operator's requests.

use serde_json::{Value, json};

use super::percent_encoded;
use crate::harness::{Response, Server};

pub fn call(server: &Server, method: &str, path: &str) -> Response {
    server.admin().request(method, path, "", "")
}

#[track_caller]
pub fn get(server: &Server, path: &str) -> Value {
    let response = call(server, "GET", path);
    assert_eq!(response.status, 200, "{path}: {}", response.text());
    response.json()
}

pub fn ask_for_codes(server: &Server, fleet: &str, body: Value) -> Response {
    let path = format!("/api/fleets/{fleet}/codes");
    server.admin().request("POST", &path, "Content-Type: application/json\r\n", body.to_string())
}

#[track_caller]
pub fn issue_code(server: &Server, fleet: &str, name: &str) -> String {
    let response = ask_for_codes(server, fleet, json!({"name": name}));
    assert_eq!(response.status, 200, "{}", response.text());
    response.json()["code"].as_str().unwrap().into()
}

#[track_caller]
pub fn look_up(server: &Server, key: &str) -> Value {
    let response = server.admin().request("POST", "/api/lookup", "", key);
    assert_eq!(response.status, 200, "{}", response.text());
    response.json()
}

#[track_caller]
pub fn ban(server: &Server, id: &str) {
    assert_eq!(call(server, "POST", &format!("/api/devices/{id}/ban")).status, 204);
}

#[track_caller]
pub fn unban(server: &Server, id: &str) {
    assert_eq!(call(server, "DELETE", &format!("/api/devices/{id}/ban")).status, 204);
}

/// One item of `/api/fleets`.
#[track_caller]
pub fn fleet(server: &Server, name: &str) -> Value {
    let fleets = get(server, "/api/fleets");
    fleets["fleets"].as_array().unwrap().iter().find(|fleet| fleet["name"] == name).unwrap().clone()
}

/// How many devices a fleet has, and how many of them are connected, asleep, away and banned.
#[track_caller]
pub fn census(server: &Server, name: &str) -> [u64; 5] {
    let fleet = fleet(server, name);
    ["devices", "connected", "asleep", "away", "banned"].map(|count| fleet[count].as_u64().unwrap())
}

/// The `devices` of each page of a list, where `get_page` is given the query's `after`.
pub fn pages(get_page: impl Fn(&str) -> Value) -> Vec<Vec<Value>> {
    let (mut pages, mut after) = (Vec::new(), String::new());
    loop {
        let page = get_page(&after);
        pages.push(page["devices"].as_array().unwrap_or_else(|| panic!("{page}")).clone());
        let Some(next) = page["next"].as_str() else { return pages };
        after = percent_encoded(next);
        assert!(pages.len() < 2000, "the list has no end");
    }
}

pub fn device_pages(server: &Server, query: &str) -> Vec<Vec<Value>> {
    pages(|after| get(server, &format!("/api/devices?{query}&after={after}")))
}

/// One member of each device that `/api/devices` lists, over all its pages.
pub fn listed(server: &Server, query: &str, member: &str) -> Vec<Value> {
    device_pages(server, query).concat().iter().map(|device| device[member].clone()).collect()
}

pub fn sorted(values: impl IntoIterator<Item = impl Into<Value>>) -> Vec<Value> {
    let mut values = Vec::from_iter(values.into_iter().map(Into::into));
    values.sort_by_key(Value::to_string);
    values
}
