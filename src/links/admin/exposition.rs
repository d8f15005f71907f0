//! Answers a scrape in the text format that its client asks for.

use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE, VARY};
use axum::response::{IntoResponse, Response};

use crate::metrics::Scrape;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const CLASSIC: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Answers in OpenMetrics if `Accept` lists it, and otherwise in the classic Prometheus format.
pub fn negotiate(headers: &HeaderMap, scrape: &Scrape) -> Response {
    let ranges =
        headers.get_all(ACCEPT).iter().flat_map(|accept| accept.to_str()).flat_map(|all| all.split(','));
    let is_asked_for = ranges.into_iter().any(|range| {
        let mut parts = range.split(';').map(str::trim);
        parts.next().is_some_and(|kind| kind.eq_ignore_ascii_case("application/openmetrics-text"))
            && !parts.any(|part| part.strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0)))
    });
    let (kind, text) =
        if is_asked_for { (OPEN_METRICS, scrape.to_open_metrics()) } else { (CLASSIC, scrape.to_classic()) };
    ([(CONTENT_TYPE, kind), (VARY, "Accept")], text).into_response()
}
