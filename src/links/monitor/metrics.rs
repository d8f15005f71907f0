//! Names monitors' counters for Prometheus.

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::counters::Totals;
use crate::links::admin::metrics::{Label, labelled};
use crate::protocols::monitor::Status;

pub fn register(registry: &mut Registry, totals: &Totals) {
    let monitors = Family::<Label, Gauge>::default();
    for status in Status::ALL {
        let count = totals.sum(|all| &all.monitors.by_status[status as usize]);
        monitors.get_or_create(&[("status", status.name())]).set(count as i64);
    }
    registry.register("monitors", "Monitors, by monStatus", monitors);
    let registry = registry.sub_registry_with_prefix("monitor");
    let events = [
        ("recorded", totals.sum(|all| &all.monitors.recorded)),
        ("sent", totals.sum(|all| &all.monitors.sent)),
        ("dropped", totals.sum(|all| &all.monitors.dropped)),
    ];
    registry.register("events", "Monitors' events by what became of them", labelled("outcome", events));
    let bytes = ConstGauge::new(totals.sum(|all| &all.monitors.backlog_bytes) as i64);
    registry.register("backlog_bytes", "Events in the store, all monitors together", bytes);
    for (name, help, count) in [
        ("refusals", "Consumers that were refused", totals.sum(|all| &all.monitors.refusals)),
        ("failed_calls", "HTTP monitors' requests that failed", totals.sum(|all| &all.monitors.failed_calls)),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
}
