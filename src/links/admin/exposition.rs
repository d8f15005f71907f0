//! Prometheus's two text formats. The library writes only OpenMetrics, which the classic parser misreads.

use std::fmt;

use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE, VARY};
use axum::response::{IntoResponse, Response};
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::counters::{BOUNDS_MICROS, Distribution};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const CLASSIC: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Takes OpenMetrics, and sends it as it is only to a client that asks for it.
pub fn negotiate(headers: &HeaderMap, text: String) -> Response {
    let ranges =
        headers.get_all(ACCEPT).iter().flat_map(|accept| accept.to_str()).flat_map(|all| all.split(','));
    let is_asked_for = ranges.into_iter().any(|range| {
        let mut parts = range.split(';').map(str::trim);
        parts.next().is_some_and(|kind| kind.eq_ignore_ascii_case("application/openmetrics-text"))
            && !parts.any(|part| part.strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0)))
    });
    let (kind, text) = if is_asked_for { (OPEN_METRICS, text) } else { (CLASSIC, to_classic(&text)) };
    ([(CONTENT_TYPE, kind), (VARY, "Accept")], text).into_response()
}

/// There a counter's family is named with the `_total` of its samples, and nothing marks the end.
fn to_classic(text: &str) -> String {
    let (mut classic, mut lines) = (String::with_capacity(text.len()), text.lines());
    while let Some(line) = lines.next().filter(|line| *line != "# EOF") {
        let described = line.strip_prefix("# HELP ").and_then(|rest| rest.split_once(' '));
        let is_counter = || lines.clone().next().is_some_and(|next| next.ends_with(" counter"));
        match described.filter(|_| is_counter()) {
            Some((name, help)) => {
                classic.extend(["# HELP ", name, "_total ", help, "\n# TYPE ", name, "_total counter\n"]);
                lines.next();
            }
            None => classic.extend([line, "\n"]),
        }
    }
    classic
}

impl EncodeMetric for Distribution {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let seconds = |micros| micros as f64 / 1e6;
        let bounds = BOUNDS_MICROS.into_iter().map(seconds).chain([f64::INFINITY]);
        let buckets = Vec::from_iter(bounds.zip(self.counts));
        encoder.encode_histogram::<NoLabelSet>(seconds(self.micros), self.counts.iter().sum(), &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
