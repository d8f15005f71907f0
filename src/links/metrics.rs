//! Names the counters for Prometheus.

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::counters::{Outcome, Stanza, Totals};
use crate::model::CloseReason;
use crate::protocols::channel::line::Role;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn render(totals: &Totals) -> String {
    let mut registry = Registry::with_prefix("rouse");
    let gauges = [
        ("connections", "Open sockets of devices and senders", totals.sum(|all| &all.connections)),
        ("devices_connected", "Devices that are signed in", totals.sum(|all| &all.devices)),
        ("cluster_nodes", "Nodes with a lease in Redis, this one included", totals.sum(|all| &all.nodes)),
        (
            "xmpp_connections",
            "GCM senders' connections that are signed in",
            totals.sum(|all| &all.xmpp_connections),
        ),
        (
            "buffered_bytes",
            "Memory held for partial input and unsent output",
            totals.sum(|all| &all.buffered_bytes),
        ),
        (
            "spooled_bytes",
            "Memory held for outside services' unacknowledged lines",
            totals.sum(|all| &all.spooled_bytes),
        ),
    ];
    for (name, help, value) in gauges {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let links = Family::<Label, Gauge>::default();
    for role in Role::ALL {
        links.get_or_create(&[("role", role.name())]).set(totals.sum(|all| &all.links[role as usize]) as i64);
    }
    registry.register("links", "Open links of the Channel Service, by role", links);
    let messages = Outcome::LABELLED.map(|(outcome, label)| (label, totals.sum(|all| all.messages(outcome))));
    registry.register("messages", "Messages by what became of them", labelled("outcome", messages));
    let stanzas =
        Stanza::LABELLED.map(|(kind, label)| (label, totals.sum(|all| &all.stanzas[kind as usize])));
    registry.register(
        "xmpp_stanzas",
        "Stanzas on GCM senders' connections, by kind",
        labelled("kind", stanzas),
    );
    let closes =
        CloseReason::ALL.iter().map(|reason| (reason.label(), totals.sum(|all| all.closes(*reason))));
    registry.register(
        "closes",
        "WebSockets closed with a close frame, by reason",
        labelled("reason", closes),
    );
    registry.register("wakeups", "Wake-up datagrams sent", ConstCounter::new(totals.sum(|all| &all.wakeups)));
    super::udp_push::metrics::register(&mut registry, totals);
    super::monitor::metrics::register(&mut registry, totals);

    let mut text = String::new();
    // Writing to a `String` cannot fail.
    _ = prometheus_client::encoding::text::encode_registry(&mut text, &totals.registry());
    _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}

pub type Label = [(&'static str, &'static str); 1];

pub fn labelled(
    name: &'static str,
    counts: impl IntoIterator<Item = (&'static str, u64)>,
) -> Family<Label, Counter> {
    let family = Family::<Label, Counter>::default();
    for (label, count) in counts {
        family.get_or_create(&[(name, label)]).inc_by(count);
    }
    family
}
