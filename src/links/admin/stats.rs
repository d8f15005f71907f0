//! `GET /api/stats`: one reading of all that the dashboard plots. The reader works out rates from two readings.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use serde::Serialize;

use super::api::{self, Counts, OrderedMap};
use super::snapshot::{Network, Process, Shard, Snapshot, StoreQueue, StoreSpace};
use super::{Admin, metrics};
use crate::metrics::{BOUNDS_MICROS, Counters, Distribution, Outcome, RefusalReason};
use crate::model::Clock;
use crate::protocols::DialectLabel;

#[derive(Serialize)]
struct Stats {
    version: &'static str,
    time: u64,
    ready: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    trouble: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    degraded: Option<String>,
    conditions: Counts,
    store_queue: StoreQueue,
    #[serde(skip_serializing_if = "Option::is_none")]
    process: Option<ProcessStats>,
    connections: u64,
    devices_connected: u64,
    devices_waking: u64,
    drops: u64,
    wakeups: u64,
    buffered_bytes: u64,
    spooled_bytes: u64,
    xmpp_connections: u64,
    cluster_nodes: u64,
    /// By dialect, and then by state.
    devices: OrderedMap<&'static str, Counts>,
    sign_ins: Counts,
    messages: Counts,
    refusals: Counts,
    closes: Counts,
    links: Counts,
    http_responses: Vec<ResponseCount>,
    accept_time: Histogram,
    commit_time: Histogram,
    connections_max: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    store: Option<StoreSpace>,
    queues: Counts,
    shards: Vec<Shard>,
    networks: Vec<Network>,
}

#[derive(Serialize)]
struct ProcessStats {
    started_at: u64,
    resident_bytes: u64,
    cpu_ms: u128,
}

#[derive(Serialize)]
struct ResponseCount {
    status: u16,
    count: u64,
}

#[derive(Serialize)]
struct Histogram {
    bounds_us: &'static [u64],
    counts: Vec<u64>,
    sum_us: u64,
}

impl From<Distribution> for Histogram {
    fn from(Distribution { counts, micros }: Distribution) -> Self {
        Self { bounds_us: &BOUNDS_MICROS, counts: counts.into(), sum_us: micros }
    }
}

pub async fn respond(State(admin): State<Arc<Admin>>) -> Response {
    let (metrics, snapshot) = (&admin.metrics, Snapshot::read(&admin));
    api::json(&Stats {
        version: env!("CARGO_PKG_VERSION"),
        time: Clock::start().now().calendar.0,
        ready: snapshot.unready_cause.is_none(),
        trouble: snapshot.unready_cause,
        degraded: snapshot.degradation,
        conditions: Counts::from_iter(snapshot.conditions),
        store_queue: snapshot.store_queue,
        process: Process::read().map(|Process { resident_bytes, cpu, started_at }| ProcessStats {
            started_at: started_at.0,
            resident_bytes,
            cpu_ms: cpu.as_millis(),
        }),
        connections: metrics.sum(|all| &all.connections),
        devices_connected: metrics.sum(|all| &all.devices),
        devices_waking: metrics.sum(|all| &all.waking),
        drops: metrics.sum(|all| &all.drops),
        wakeups: metrics.sum(|all| &all.wakeups),
        buffered_bytes: metrics.sum(|all| &all.buffered_bytes),
        spooled_bytes: metrics.sum(|all| &all.spooled_bytes),
        xmpp_connections: metrics.sum(|all| &all.xmpp_connections),
        cluster_nodes: metrics.sum(|all| &all.nodes),
        devices: DialectLabel::all()
            .map(|dialect| (dialect.name(), Counts::from_iter(metrics.census(dialect.index()))))
            .collect(),
        sign_ins: metrics::sign_ins(metrics).collect(),
        messages: Counts::from_iter(metrics.by(Outcome::LABELLED, Counters::messages)),
        refusals: Counts::from_iter(metrics.by(RefusalReason::LABELLED, Counters::refusals)),
        closes: metrics.closes().collect(),
        links: metrics::links(metrics).collect(),
        http_responses: metrics.responses().map(|(status, count)| ResponseCount { status, count }).into(),
        accept_time: metrics.distribution(|all| &all.accept_time).into(),
        commit_time: metrics.distribution(|all| &all.commit_time).into(),
        connections_max: snapshot.capacity,
        store: snapshot.space,
        queues: Counts::from_iter(snapshot.queues),
        shards: snapshot.shards,
        networks: snapshot.networks,
    })
}
