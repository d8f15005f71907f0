//! One reading of the metrics, in either of Prometheus's text formats.

use std::fmt;
use std::time::Duration;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::{BOUNDS_MICROS, Distribution};

/// Each name is given the prefix `rouse_`, and a counter's the suffix `_total`. The library escapes nothing, so a
/// label's value must need no escape.
pub struct Scrape(Registry);

impl Default for Scrape {
    fn default() -> Self {
        Self(Registry::with_prefix("rouse"))
    }
}

impl Scrape {
    pub fn counter(&mut self, name: &str, help: &str, count: u64) {
        self.0.register(name, help, ConstCounter::new(count));
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstGauge::new(value as i64));
    }

    pub fn counter_of_seconds(&mut self, name: &str, help: &str, time: Duration) {
        self.0.register(name, help, ConstCounter::new(time.as_secs_f64()));
    }

    pub fn gauge_of_seconds(&mut self, name: &str, help: &str, time: Duration) {
        self.0.register(name, help, ConstGauge::new(time.as_secs_f64()));
    }

    pub fn histogram(&mut self, name: &str, help: &str, distribution: Distribution) {
        self.0.register(name, help, distribution);
    }

    /// A counter for each value of one `label`.
    pub fn counters(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        series: impl IntoIterator<Item = (impl ToString, u64)>,
    ) {
        self.counter_family(name, help, [label], series.into_iter().map(|(value, count)| ([value], count)));
    }

    /// A gauge for each value of one `label`.
    pub fn gauges(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        series: impl IntoIterator<Item = (impl ToString, u64)>,
    ) {
        self.gauge_family(name, help, [label], series.into_iter().map(|(value, count)| ([value], count)));
    }

    pub fn counter_family<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&'static str; N],
        series: impl IntoIterator<Item = ([impl ToString; N], u64)>,
    ) {
        let family = Family::<_, Counter>::default();
        for (values, count) in series {
            family.get_or_create(&label_set(labels, values)).inc_by(count);
        }
        self.0.register(name, help, family);
    }

    pub fn gauge_family<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&'static str; N],
        series: impl IntoIterator<Item = ([impl ToString; N], u64)>,
    ) {
        let family = Family::<_, Gauge>::default();
        for (values, value) in series {
            family.get_or_create(&label_set(labels, values)).inc_by(value as i64);
        }
        self.0.register(name, help, family);
    }

    pub fn to_open_metrics(&self) -> String {
        let mut open_metrics = String::new();
        // Writing to a `String` cannot fail.
        _ = text::encode(&mut open_metrics, &self.0);
        open_metrics
    }

    /// The library writes only OpenMetrics, which the classic parser misreads. In the classic format a counter's
    /// family is named with the `_total` of its samples, and nothing marks the end.
    pub fn to_classic(&self) -> String {
        let open_metrics = self.to_open_metrics();
        let mut classic = String::with_capacity(open_metrics.len());
        let mut lines = open_metrics.lines().take_while(|line| *line != "# EOF").peekable();
        while let Some(line) = lines.next() {
            if let Some((name, help)) = line.strip_prefix("# HELP ").and_then(|rest| rest.split_once(' '))
                && lines.next_if(|type_line| type_line.ends_with(" counter")).is_some()
            {
                classic.extend(["# HELP ", name, "_total ", help, "\n# TYPE ", name, "_total counter\n"]);
            } else {
                classic.extend([line, "\n"]);
            }
        }
        classic
    }
}

fn label_set<const N: usize>(
    labels: [&'static str; N],
    values: [impl ToString; N],
) -> Vec<(&'static str, String)> {
    labels.into_iter().zip(values.map(|value| value.to_string())).collect()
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
