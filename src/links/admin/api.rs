//! What the routes of `/api` share: reading a query or a body, and answering in JSON.

use axum::body::{Body, to_bytes};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::{Serialize, Serializer};

use super::error::ApiError;
use crate::config::Limits;

/// Answers 200 with `body` as JSON. Its fields are written in the order of their declaration.
pub fn json(body: &impl Serialize) -> Response {
    // Serializing fails only for a map whose keys are not strings, and no response has one.
    encoded_json(serde_json::to_vec(body).unwrap_or_default())
}

pub fn encoded_json(body: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

/// A JSON object whose members keep their order.
pub struct OrderedMap<K, V>(pub Vec<(K, V)>);

/// Counts by label.
pub type Counts = OrderedMap<&'static str, u64>;

impl<K, V> FromIterator<(K, V)> for OrderedMap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(members: I) -> Self {
        Self(members.into_iter().collect())
    }
}

impl<K: Serialize, V: Serialize> Serialize for OrderedMap<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

/// Returns a query parameter. An empty one counts as absent.
pub fn parameter(query: Option<&str>, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(query?.as_bytes());
    pairs.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.into_owned())
}

pub async fn read_body(body: Body, limits: &Limits) -> Result<Vec<u8>, ApiError> {
    let reading = tokio::time::timeout(*limits.request_timeout, to_bytes(body, limits.http_body.bytes()));
    let body = reading.await.map_err(|_| ApiError::BodyTimedOut)?;
    body.map(Vec::from).map_err(|_| ApiError::BodyTooLarge)
}
