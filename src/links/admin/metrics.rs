//! Names the counters for Prometheus.

use std::fmt;
use std::sync::Arc;

use axum::http::HeaderMap;
use axum::response::Response;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::{encode, encode_registry};
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::exposition;
use super::fleets::summary::Summary;
use super::vitals::{Process, Vitals};
use crate::counters::{Counters, Denial, Handshake, Outcome, Quota, Speech, Stanza, Totals};
use crate::model::{Exclusion, Secrets};
use crate::protocols::channel::line::Role;
use crate::protocols::credential_label;

/// A relay and a wake-up proxy have no `vitals`, and leave out what only a server has.
pub fn respond(headers: &HeaderMap, totals: &Totals, vitals: Option<&Vitals>) -> Response {
    let mut registry = Registry::with_prefix("rouse");
    register_process(&mut registry);
    register_traffic(&mut registry, totals);
    if let Some(vitals) = vitals {
        register_clients(&mut registry, totals);
        register_vitals(&mut registry, vitals);
        register_fleets(&mut registry, totals, &vitals.fleets);
    }
    crate::links::udp_push::metrics::register(&mut registry, totals);
    crate::links::monitor::metrics::register(&mut registry, totals);

    let mut text = String::new();
    // Writing to a `String` cannot fail.
    _ = encode_registry(&mut text, &totals.registry());
    _ = encode(&mut text, &registry);
    exposition::negotiate(headers, text)
}

fn register_process(registry: &mut Registry) {
    registry.register("build_info", "Always 1", gauges("version", [(env!("CARGO_PKG_VERSION"), 1)]));
    let Some(Process { resident_bytes, cpu, started_at }) = Process::read() else { return };
    let registry = registry.sub_registry_with_prefix("process");
    registry.register("resident_memory_bytes", "Resident memory", gauge(resident_bytes));
    registry.register("cpu_seconds", "User and system time", ConstCounter::new(cpu.as_secs_f64()));
    registry.register("start_time_seconds", "When it started, since 1970", gauge(started_at.0 / 1000));
}

fn register_traffic(registry: &mut Registry, totals: &Totals) {
    let mut sum =
        |name, help, which: fn(&Counters) -> &_| registry.register(name, help, gauge(totals.sum(which)));
    sum("connections", "Open sockets of devices and senders", |all| &all.connections);
    sum("devices_connected", "Devices that are signed in", |all| &all.devices);
    sum("cluster_nodes", "Nodes with a lease in Redis, this one included", |all| &all.nodes);
    sum("xmpp_connections", "GCM senders' connections that are signed in", |all| &all.xmpp_connections);
    sum("buffered_bytes", "Memory held for partial input and unsent output", |all| &all.buffered_bytes);
    sum("spooled_bytes", "Memory held for outside services' unacknowledged lines", |all| &all.spooled_bytes);
    registry.register("links", "Open links of the Channel Service, by role", gauges("role", links(totals)));
    let messages = totals.by(Outcome::LABELLED, Counters::messages);
    registry.register("messages", "Messages by what became of them", labelled("outcome", messages));
    let stanzas = labelled("kind", totals.by(Stanza::LABELLED, |all, kind| &all.stanzas[kind as usize]));
    registry.register("xmpp_stanzas", "Stanzas on GCM senders' connections, by kind", stanzas);
    let closes = labelled("reason", totals.closes());
    registry.register("closes", "WebSockets closed with a close frame, by reason", closes);
    registry.register("wakeups", "Wake-up datagrams sent", ConstCounter::new(totals.sum(|all| &all.wakeups)));
}

fn register_clients(registry: &mut Registry, totals: &Totals) {
    let devices = Family::<[(&str, &str); 2], Gauge>::default();
    for (speech, dialect) in Speech::LABELLED {
        for (state, count) in totals.census(speech) {
            devices.get_or_create(&[("dialect", dialect), ("state", state)]).set(count as i64);
        }
    }
    registry.register("devices", "Devices that are signed in, by dialect and state", devices);
    let waking = gauge(totals.sum(|all| &all.waking));
    registry.register("devices_waking", "Devices with a wake-up or a retry scheduled", waking);
    let to_rekey = gauge(totals.sum(|all| &all.sleepers_to_rekey));
    registry.register(
        "devices_to_rekey",
        "Sleeping channel devices whose key a retired secret made",
        to_rekey,
    );
    let steps = ConstCounter::new(totals.sum(|all| &all.clock_steps));
    registry.register("clock_steps", "Steps of the host's clock, or in a cluster of Redis's", steps);
    let skew = ConstGauge::new(totals.sum(|all| &all.clock_skew_ms) as f64 / 1000.0);
    registry.register("clock_skew_seconds", "How far the host's clock is from Redis's, either way", skew);
    let sign_ins = totals.by(Speech::LABELLED, |all, speech| &all.sign_ins[speech as usize]);
    registry.register("sign_ins", "Devices that have signed in, by dialect", labelled("dialect", sign_ins));
    let drops = ConstCounter::new(totals.sum(|all| &all.drops));
    registry.register("drops", "Devices whose socket ended with no close frame", drops);
    let handshakes = totals.by(Handshake::LABELLED, |all, kind| &all.tls_handshakes[kind as usize]);
    registry.register("tls_handshakes", "Handshakes finished on tls.listen", labelled("kind", handshakes));
    let compactions = ConstCounter::new(totals.sum(|all| &all.tls_compactions));
    registry.register("tls_compactions", "Devices whose TLS session was made compact", compactions);
    let errors = ConstCounter::new(totals.sum(|all| &all.tls_errors));
    registry.register("tls_errors", "Connections ended by bad TLS input, or by their client's alert", errors);
    let refusals = labelled("reason", totals.by(Denial::LABELLED, Counters::refusals));
    registry.register("refusals", "Messages, subscriptions and sockets refused, by reason", refusals);
    let responses = labelled("status", totals.responses());
    registry.register("http_responses", "Responses to devices and senders, by status", responses);
    let accepts = totals.distribution(|all| &all.accept_time);
    registry.register("accept_seconds", "From a checked message to its sender's answer", accepts);
    let commits = totals.distribution(|all| &all.commit_time);
    registry.register("commit_seconds", "The time that the store takes to make a batch durable", commits);
}

fn register_vitals(registry: &mut Registry, vitals: &Vitals) {
    registry.register("ready", "Whether /readyz answers 200", gauge(vitals.trouble.is_none().into()));
    registry.register("store_up", "Whether the store takes requests", gauge(vitals.is_store_up.into()));
    let unavailable = gauge(vitals.unavailable_buckets);
    registry.register(
        "store_buckets_unavailable",
        "Of Redis's 256 buckets, those refused while the rest are served",
        unavailable,
    );
    registry.register(
        "store_condition",
        "Whether the store is in that state",
        gauges("condition", vitals.conditions),
    );
    let [queued, queue_max] = vitals.store_queue.map(gauge);
    registry.register("store_queue_bytes", "Memory held for requests that wait for the store", queued);
    registry.register("store_queue_max_bytes", "The setting limits.store_queue", queue_max);
    registry.register("connections_max", "The sockets that there is room for", gauge(vitals.capacity));
    if let Some([stored, quota, free]) = vitals.space {
        registry.register("store_bytes", "The size of the embedded store", gauge(stored));
        registry.register("store_max_bytes", "The setting limits.store_size", gauge(quota));
        registry.register("disk_free_bytes", "Free space where data_dir is", gauge(free));
    }
    registry.register("queue_depth", "What waits for another thread", gauges("queue", vitals.queues));
    let devices = gauges("shard", vitals.shards.iter().map(|shard| shard.devices).enumerate());
    registry.register("shard_devices", "Devices that are signed in, by shard", devices);
    let sent = labelled("network", vitals.networks.iter().map(|network| (&network.name, network.sent)));
    registry.register("wakeup_network_sent", "Datagrams sent and calls accepted, by network", sent);
    let due = gauges("network", vitals.networks.iter().map(|network| (&network.name, network.due)));
    registry.register("wakeup_network_due", "Wake-ups that wait for a network's rate or proxy", due);
}

fn register_fleets(registry: &mut Registry, totals: &Totals, fleets: &[Summary]) {
    let count = |why: &Exclusion| (why.close_reason().label(), totals.sum(|all| all.exclusions(*why)));
    let exclusions = labelled("reason", Exclusion::ALL.iter().map(count));
    registry.register("access_refusals", "Devices refused at sign-in or at /token, by reason", exclusions);

    let [devices, quotas] = [(); 2].map(|()| Family::<[(&str, String); 2], Gauge>::default());
    let refusals = Family::<[(&str, String); 2], Counter>::default();
    for Summary { fleet, by_presence, .. } in fleets {
        let labels = |name, value: &str| [("fleet", fleet.settings.name.clone()), (name, value.to_owned())];
        for (presence, count) in by_presence {
            devices.get_or_create(&labels("presence", presence)).set(*count as i64);
        }
        for (quota, label) in Quota::LABELLED {
            refusals
                .get_or_create(&labels("quota", label))
                .inc_by(fleet.usage.refusals[quota as usize].get());
            if let Some(limit) = fleet.quota(quota) {
                quotas.get_or_create(&labels("quota", label)).set(limit as i64);
            }
        }
    }
    let each = |value: fn(&Summary) -> u64| {
        gauges("fleet", fleets.iter().map(|one| (&one.fleet.settings.name, value(one))))
    };
    registry.register("fleet_devices", "Enrolled devices, by fleet and presence", devices);
    registry.register(
        "fleet_banned_devices",
        "Those of a fleet's devices that are banned",
        each(|one| one.banned),
    );
    registry.register(
        "fleet_stored_bytes",
        "What counts against a fleet's max_stored",
        each(|one| one.stored_bytes),
    );
    registry.register("fleet_quota", "The quotas that a fleet has", quotas);
    registry.register("fleet_refusals", "Messages and devices refused for a fleet's quota", refusals);
}

/// Says who still depends on a retired secret.
pub struct RetiredUses(pub Arc<Secrets>);

impl Collector for RetiredUses {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let uses = Family::<[(&str, String); 2], Counter>::default();
        for (secret, credential, count) in self.0.retired_uses() {
            uses.get_or_create(&[
                ("secret", secret.to_string()),
                ("credential", credential_label(credential).into()),
            ])
            .inc_by(count);
        }
        let help = "Credentials that a retired secret has opened, by its place among those.";
        uses.encode(encoder.encode_descriptor("rouse_retired_secret_uses", help, None, uses.metric_type())?)
    }
}

impl fmt::Debug for RetiredUses {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("RetiredUses")
    }
}

pub fn links(totals: &Totals) -> impl Iterator<Item = (&'static str, u64)> {
    Role::ALL.into_iter().map(|role| (role.name(), totals.sum(|all| &all.links[role as usize])))
}

pub type Label = [(&'static str, &'static str); 1];

/// The library escapes nothing, so a value must need no escape.
type OwnedLabel = [(&'static str, String); 1];

pub fn labelled(
    name: &'static str,
    counts: impl IntoIterator<Item = (impl ToString, u64)>,
) -> Family<OwnedLabel, Counter> {
    let family = Family::<OwnedLabel, Counter>::default();
    for (label, count) in counts {
        family.get_or_create(&[(name, label.to_string())]).inc_by(count);
    }
    family
}

fn gauges(
    name: &'static str,
    values: impl IntoIterator<Item = (impl ToString, u64)>,
) -> Family<OwnedLabel, Gauge> {
    let family = Family::<OwnedLabel, Gauge>::default();
    for (label, value) in values {
        family.get_or_create(&[(name, label.to_string())]).inc_by(value as i64);
    }
    family
}

fn gauge(value: u64) -> ConstGauge {
    ConstGauge::new(value as i64)
}
