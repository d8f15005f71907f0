//! Every metric's name and help, for Prometheus. Names are released, and never change.

use std::time::Duration;

use super::fleets::summary::Summary;
use super::snapshot::{Process, Snapshot, StoreQueue, StoreSpace};
use crate::config::Daemon;
use crate::metrics::udp_push::{PackageKind, Rejection};
use crate::metrics::{
    AddressRefusal, Counters, Handshake, Metrics, Outcome, Quota, RefusalReason, Reload, Scrape, Stanza,
};
use crate::model::AccessDenial;
use crate::protocols::channel::line::Role;
use crate::protocols::{DialectLabel, credential_label, monitor};

/// The metrics of any command that runs until it is stopped.
pub fn scrape(daemon: Daemon, metrics: &Metrics) -> Scrape {
    let mut scrape = Scrape::default();
    add_process(&mut scrape, metrics);
    add_traffic(&mut scrape, metrics);
    add_udp_push(&mut scrape, metrics);
    add_monitors(&mut scrape, metrics);
    if daemon == Daemon::WakeupProxy {
        add_wakeup_proxy(&mut scrape, metrics);
    }
    scrape
}

pub fn scrape_server(metrics: &Metrics, snapshot: &Snapshot) -> Scrape {
    let mut scrape = scrape(Daemon::Serve, metrics);
    add_devices(&mut scrape, metrics, snapshot);
    add_requests(&mut scrape, metrics);
    add_server(&mut scrape, metrics, snapshot);
    add_store(&mut scrape, metrics, snapshot);
    add_wakeups(&mut scrape, metrics, snapshot);
    add_fleets(&mut scrape, metrics, &snapshot.fleets);
    scrape
}

/// The Channel Service's open links, by role.
pub fn links(metrics: &Metrics) -> impl Iterator<Item = (&'static str, u64)> {
    Role::ALL.into_iter().map(|role| (role.name(), metrics.sum(|all| &all.links[role as usize])))
}

/// Sign-ins, by dialect.
pub fn sign_ins(metrics: &Metrics) -> impl Iterator<Item = (&'static str, u64)> {
    DialectLabel::all().map(|dialect| (dialect.name(), metrics.sum(|all| &all.sign_ins[dialect.index()])))
}

fn add_process(scrape: &mut Scrape, metrics: &Metrics) {
    scrape.gauges("build_info", "Always 1", "version", [(env!("CARGO_PKG_VERSION"), 1)]);
    if let Some(Process { resident_bytes, cpu, started_at }) = Process::read() {
        scrape.gauge("process_resident_memory_bytes", "Resident memory", resident_bytes);
        scrape.counter_of_seconds("process_cpu_seconds", "User and system time", cpu);
        scrape.gauge("process_start_time_seconds", "When it started, since 1970", started_at.0 / 1000);
    }
    let reloads = Reload::LABELLED.map(|(outcome, label)| (label, metrics.reloads[outcome as usize].get()));
    scrape.counters("reloads", "Reloads of the settings, by outcome", "outcome", reloads);
    let (help, expiries) =
        ("When each certificate that is in use expires, by its setting", metrics.certificate_expiries.read());
    scrape.gauge_family("certificate_expiry_timestamp_seconds", help, ["setting"], expiries);
}

fn add_traffic(scrape: &mut Scrape, metrics: &Metrics) {
    let mut gauge = |name, help, which: fn(&Counters) -> &_| scrape.gauge(name, help, metrics.sum(which));
    gauge("connections", "Open sockets of devices and senders", |all| &all.connections);
    gauge("devices_connected", "Devices that are signed in", |all| &all.devices);
    gauge("cluster_nodes", "Nodes with a lease in Redis, this one included", |all| &all.nodes);
    gauge("xmpp_connections", "GCM senders' connections that are signed in", |all| &all.xmpp_connections);
    gauge("buffered_bytes", "Memory held for partial input and unsent output", |all| &all.buffered_bytes);
    gauge("spooled_bytes", "Memory held for outside services' unacknowledged lines", |all| {
        &all.spooled_bytes
    });
    scrape.gauges("links", "Open links of the Channel Service, by role", "role", links(metrics));
    let messages = metrics.by(Outcome::LABELLED, Counters::messages);
    scrape.counters("messages", "Messages by what became of them", "outcome", messages);
    let stanzas = metrics.by(Stanza::LABELLED, |all, kind| &all.stanzas[kind as usize]);
    scrape.counters("xmpp_stanzas", "Stanzas on GCM senders' connections, by kind", "kind", stanzas);
    scrape.counters("closes", "WebSockets closed with a close frame, by reason", "reason", metrics.closes());
    scrape.counter("wakeups", "Wake-up datagrams sent", metrics.sum(|all| &all.wakeups));
}

fn add_udp_push(scrape: &mut Scrape, metrics: &Metrics) {
    let mut gauge = |name, help, which: fn(&Counters) -> &_| scrape.gauge(name, help, metrics.sum(which));
    gauge("udp_push_registrations", "Registered users", |all| &all.udp_push.registrations);
    gauge("udp_push_hosts", "Servers that have announced themselves", |all| &all.udp_push.hosts);
    gauge("udp_push_events_waiting", "Events that are not yet sent", |all| &all.udp_push.events_waiting);
    let mut counter = |name, help, which: fn(&Counters) -> &_| scrape.counter(name, help, metrics.sum(which));
    counter("udp_push_events", "Events taken, from the API and from peers", |all| &all.udp_push.events);
    counter("udp_push_events_merged", "Events that merged with one that was waiting", |all| {
        &all.udp_push.events_merged
    });
    counter("udp_push_send_errors", "Datagrams that the kernel would not send", |all| {
        &all.udp_push.send_errors
    });
    // The kinds from `Ok` on are only ever sent, and those before `RegisterSync` only received.
    let received = metrics.by(PackageKind::LABELLED, |all, kind| &all.udp_push.received[kind as usize]);
    let received = received.into_iter().take(PackageKind::Ok as usize);
    scrape.counters("udp_push_received", "Well-formed packages, refused ones too", "kind", received);
    let sent = metrics.by(PackageKind::LABELLED, |all, kind| &all.udp_push.sent[kind as usize]);
    scrape.counters(
        "udp_push_sent",
        "Datagrams sent",
        "kind",
        sent.into_iter().skip(PackageKind::RegisterSync as usize),
    );
    let refused = metrics.by(Rejection::LABELLED, |all, reason| &all.udp_push.refused[reason as usize]);
    scrape.counters("udp_push_refused", "Datagrams ignored and events refused", "reason", refused);
}

fn add_monitors(scrape: &mut Scrape, metrics: &Metrics) {
    let by_status = monitor::Status::ALL
        .map(|status| (status.name(), metrics.sum(|all| &all.monitors.by_status[status as usize])));
    scrape.gauges("monitors", "Monitors, by monStatus", "status", by_status);
    let events = [
        ("recorded", metrics.sum(|all| &all.monitors.recorded)),
        ("sent", metrics.sum(|all| &all.monitors.sent)),
        ("dropped", metrics.sum(|all| &all.monitors.dropped)),
    ];
    scrape.counters("monitor_events", "Monitors' events by what became of them", "outcome", events);
    let backlog = metrics.sum(|all| &all.monitors.backlog_bytes);
    scrape.gauge("monitor_backlog_bytes", "Events in the store, all monitors together", backlog);
    let mut counter = |name, help, which: fn(&Counters) -> &_| scrape.counter(name, help, metrics.sum(which));
    counter("monitor_refusals", "Consumers that were refused", |all| &all.monitors.refusals);
    counter("monitor_failed_calls", "HTTP monitors' requests that failed", |all| &all.monitors.failed_calls);
}

fn add_wakeup_proxy(scrape: &mut Scrape, Metrics { wakeup_proxy: proxy, .. }: &Metrics) {
    scrape.gauge("wakeup_proxy_online", "Whether the proxy is switched on", proxy.online.get());
    scrape.counter_family(
        "wakeup_proxy_replies",
        "Replies to callers, by status",
        ["status"],
        proxy.replies.read(),
    );
    scrape.counter_family(
        "wakeup_proxy_tcp",
        "TCP wake-ups, by how they ended",
        ["outcome"],
        proxy.tcp_wakeups.read(),
    );
}

fn add_devices(scrape: &mut Scrape, metrics: &Metrics, snapshot: &Snapshot) {
    let devices = DialectLabel::all().flat_map(|dialect| {
        metrics.census(dialect.index()).map(|(state, count)| ([dialect.name(), state], count))
    });
    scrape.gauge_family(
        "devices",
        "Devices that are signed in, by dialect and state",
        ["dialect", "state"],
        devices,
    );
    let by_shard = snapshot.shards.iter().map(|shard| shard.devices).enumerate();
    scrape.gauges("shard_devices", "Devices that are signed in, by shard", "shard", by_shard);
    scrape.counters("sign_ins", "Devices that have signed in, by dialect", "dialect", sign_ins(metrics));
    let mut gauge = |name, help, which: fn(&Counters) -> &_| scrape.gauge(name, help, metrics.sum(which));
    gauge("devices_waking", "Devices with a wake-up or a retry scheduled", |all| &all.waking);
    gauge("devices_to_rekey", "Sleeping channel devices whose key a retired secret made", |all| {
        &all.sleepers_to_rekey
    });
    let mut counter = |name, help, which: fn(&Counters) -> &_| scrape.counter(name, help, metrics.sum(which));
    counter("drops", "Devices whose socket ended with no close frame", |all| &all.drops);
    counter("tls_compactions", "Devices whose TLS session was made compact", |all| &all.tls_compactions);
    counter("tls_errors", "Connections ended by bad TLS input, or by their client's alert", |all| {
        &all.tls_errors
    });
    let handshakes = metrics.by(Handshake::LABELLED, |all, kind| &all.tls_handshakes[kind as usize]);
    scrape.counters("tls_handshakes", "Handshakes finished on tls.listen", "kind", handshakes);
}

fn add_requests(scrape: &mut Scrape, metrics: &Metrics) {
    let refusals = metrics.by(RefusalReason::LABELLED, Counters::refusals);
    scrape.counters("refusals", "Messages, subscriptions and sockets refused, by reason", "reason", refusals);
    let refusals = metrics.by(AddressRefusal::LABELLED, |all, reason| &all.address_refusals[reason as usize]);
    scrape.counters(
        "address_refusals",
        "Refusals to do with a client's address, by reason",
        "reason",
        refusals,
    );
    scrape.counters(
        "http_responses",
        "Responses to devices and senders, by status",
        "status",
        metrics.responses(),
    );
    let accepts = metrics.distribution(|all| &all.accept_time);
    scrape.histogram("accept_seconds", "From a checked message to its sender's answer", accepts);
}

fn add_server(scrape: &mut Scrape, metrics: &Metrics, snapshot: &Snapshot) {
    scrape.gauge("ready", "Whether /readyz answers 200", snapshot.unready_cause.is_none().into());
    scrape.gauge("connections_max", "The sockets that there is room for", snapshot.capacity);
    scrape.gauges("queue_depth", "What waits for another thread", "queue", snapshot.queues);
    let failures = metrics.upgrade_failures.get();
    scrape.counter("upgrade_failures", "Upgrades after which this process has gone on serving", failures);
    let steps = metrics.sum(|all| &all.clock_steps);
    scrape.counter("clock_steps", "Steps of the host's clock, or in a cluster of Redis's", steps);
    let skew = Duration::from_millis(metrics.sum(|all| &all.clock_skew_ms));
    scrape.gauge_of_seconds(
        "clock_skew_seconds",
        "How far the host's clock is from Redis's, either way",
        skew,
    );
    let uses = snapshot.secrets.retired_uses();
    let uses = uses.map(|(secret, credential, count)| {
        ([secret.to_string(), credential_label(credential).into()], count)
    });
    let help = "Credentials that a retired secret has opened, by its place among those";
    scrape.counter_family("retired_secret_uses", help, ["secret", "credential"], uses);
}

fn add_store(scrape: &mut Scrape, metrics: &Metrics, snapshot: &Snapshot) {
    scrape.gauge("store_up", "Whether the store takes requests", snapshot.is_store_up.into());
    let help = "Of Redis's 256 buckets, those refused while the rest are served";
    scrape.gauge("store_buckets_unavailable", help, snapshot.unavailable_buckets);
    scrape.gauges("store_condition", "Whether the store is in that state", "condition", snapshot.conditions);
    let StoreQueue { bytes: queued, max_bytes: queue_max } = snapshot.store_queue;
    scrape.gauge("store_queue_bytes", "Memory held for requests that wait for the store", queued);
    scrape.gauge("store_queue_max_bytes", "The setting limits.store_queue", queue_max);
    if let Some(StoreSpace { bytes: stored, max_bytes: quota, disk_free_bytes: free }) = snapshot.space {
        scrape.gauge("store_bytes", "The size of the embedded store", stored);
        scrape.gauge("store_max_bytes", "The setting limits.store_size", quota);
        scrape.gauge("disk_free_bytes", "Free space where data_dir is", free);
    }
    let commits = metrics.distribution(|all| &all.commit_time);
    scrape.histogram("commit_seconds", "The time that the store takes to make a batch durable", commits);
}

fn add_wakeups(scrape: &mut Scrape, metrics: &Metrics, Snapshot { networks, .. }: &Snapshot) {
    let sent = networks.iter().map(|network| (&network.name, network.sent));
    scrape.counters("wakeup_network_sent", "Datagrams sent and calls accepted, by network", "network", sent);
    let due = networks.iter().map(|network| (&network.name, network.due));
    scrape.gauges("wakeup_network_due", "Wake-ups that wait for a network's rate or proxy", "network", due);
    scrape.gauge_family(
        "wakeup_network_up",
        "Whether a network's proxy is up",
        ["network"],
        metrics.networks_up.read(),
    );
    let calls = metrics.wakeup_calls.read();
    scrape.counter_family(
        "wakeup_calls",
        "Calls to proxies, by how they ended",
        ["network", "outcome"],
        calls,
    );
}

fn add_fleets(scrape: &mut Scrape, metrics: &Metrics, fleets: &[Summary]) {
    let count =
        |why: &AccessDenial| (why.close_reason().label(), metrics.sum(|all| all.access_denials(*why)));
    let access_denials = AccessDenial::ALL.iter().map(count);
    scrape.counters(
        "access_refusals",
        "Devices refused at sign-in or at /token, by reason",
        "reason",
        access_denials,
    );

    let (mut devices, mut banned, mut stored, mut quotas, mut refusals) =
        (vec![], vec![], vec![], vec![], vec![]);
    for summary @ Summary { fleet, .. } in fleets {
        let name = fleet.settings.name.as_str();
        devices.extend(summary.by_presence.map(|(presence, count)| ([name, presence], count)));
        banned.push((name, summary.banned));
        stored.push((name, summary.stored_bytes));
        for (quota, label) in Quota::LABELLED {
            refusals.push(([name, label], fleet.usage.refusals[quota as usize].get()));
            if let Some(limit) = fleet.quota(quota) {
                quotas.push(([name, label], limit));
            }
        }
    }
    scrape.gauge_family(
        "fleet_devices",
        "Enrolled devices, by fleet and presence",
        ["fleet", "presence"],
        devices,
    );
    scrape.gauges("fleet_banned_devices", "Those of a fleet's devices that are banned", "fleet", banned);
    scrape.gauges("fleet_stored_bytes", "What counts against a fleet's max_stored", "fleet", stored);
    scrape.gauge_family("fleet_quota", "The quotas that a fleet has", ["fleet", "quota"], quotas);
    let help = "Messages and devices refused for a fleet's quota";
    scrape.counter_family("fleet_refusals", help, ["fleet", "quota"], refusals);
}
