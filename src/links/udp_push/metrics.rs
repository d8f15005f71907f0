//! Names UDP push's counters for Prometheus.

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::counters::udp_push::{Kind, Refused, UdpPush};
use crate::counters::{Counter, Totals};
use crate::links::admin::metrics::labelled;

pub fn register(registry: &mut Registry, totals: &Totals) {
    let registry = registry.sub_registry_with_prefix("udp_push");
    let sum = |which: &dyn Fn(&UdpPush) -> &Counter| totals.sum(|all| which(&all.udp_push));
    for (name, help, value) in [
        ("registrations", "Registered users", sum(&|own| &own.registrations)),
        ("hosts", "Servers that have announced themselves", sum(&|own| &own.hosts)),
        ("events_waiting", "Events that are not yet sent", sum(&|own| &own.events_waiting)),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in [
        ("events", "Events taken, from the API and from peers", sum(&|own| &own.events)),
        ("events_merged", "Events that merged with one that was waiting", sum(&|own| &own.events_merged)),
        ("send_errors", "Datagrams that the kernel would not send", sum(&|own| &own.send_errors)),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    let received = Kind::LABELLED.map(|(kind, label)| (label, sum(&|own| &own.received[kind as usize])));
    let actions = received.into_iter().take(Kind::Ok as usize);
    registry.register("received", "Well-formed packages, refused ones too", labelled("kind", actions));
    let sent = Kind::LABELLED.map(|(kind, label)| (label, sum(&|own| &own.sent[kind as usize])));
    registry.register(
        "sent",
        "Datagrams sent",
        labelled("kind", sent.into_iter().skip(Kind::RegisterSync as usize)),
    );
    let refused = Refused::LABELLED.map(|(why, label)| (label, sum(&|own| &own.refused[why as usize])));
    registry.register("refused", "Datagrams ignored and events refused", labelled("reason", refused));
}
