//! `GET /api/stats`: one reading of all that the dashboard plots. Rates are the reader's to work out.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;

use super::Admin;
use super::vitals::{Network, Process, Shard, Vitals};
use super::{api, metrics};
use crate::metrics::{BOUNDS_MICROS, Counters, Denial, Distribution, Metrics, Outcome};
use crate::model::Clock;
use crate::protocols::DialectLabel;
use crate::wire::json::{self, Object};

pub async fn respond(State(admin): State<Arc<Admin>>) -> Response {
    let (metrics, vitals) = (&admin.metrics, Vitals::read(&admin));
    api::object(|stats| {
        stats.text("version", env!("CARGO_PKG_VERSION")).number("time", Clock::start().now().calendar.0);
        stats.boolean("ready", vitals.trouble.is_none()).optional("trouble", vitals.trouble.as_deref());
        stats.optional("degraded", vitals.degradation.as_deref());
        stats.object("conditions", counts(vitals.conditions));
        let [queued, queue_max] = vitals.store_queue;
        stats.object("store_queue", counts([("bytes", queued), ("max_bytes", queue_max)]));
        if let Some(Process { resident_bytes, cpu, started_at }) = Process::read() {
            stats.object("process", |process| {
                process.number("started_at", started_at.0).number("resident_bytes", resident_bytes);
                process.number("cpu_ms", cpu.as_millis());
            });
        }
        write_sums(stats, metrics);
        stats.number("connections_max", vitals.capacity);
        if let Some([stored, quota, free]) = vitals.space {
            stats.object(
                "store",
                counts([("bytes", stored), ("max_bytes", quota), ("disk_free_bytes", free)]),
            );
        }
        stats.object("queues", counts(vitals.queues));
        stats.array("shards", &vitals.shards, write_shard).array("networks", &vitals.networks, write_network);
    })
}

fn write_sums(stats: &mut Object, metrics: &Metrics) {
    let mut sum = |name, which: fn(&Counters) -> &_| _ = stats.number(name, metrics.sum(which));
    sum("connections", |all| &all.connections);
    sum("devices_connected", |all| &all.devices);
    sum("devices_waking", |all| &all.waking);
    sum("drops", |all| &all.drops);
    sum("wakeups", |all| &all.wakeups);
    sum("buffered_bytes", |all| &all.buffered_bytes);
    sum("spooled_bytes", |all| &all.spooled_bytes);
    sum("xmpp_connections", |all| &all.xmpp_connections);
    sum("cluster_nodes", |all| &all.nodes);
    stats.object("devices", |devices| {
        for dialect in DialectLabel::all() {
            devices.object(dialect.name(), counts(metrics.census(dialect.index())));
        }
    });
    stats.object("sign_ins", counts(metrics::sign_ins(metrics)));
    stats.object("messages", counts(metrics.by(Outcome::LABELLED, Counters::messages)));
    stats.object("refusals", counts(metrics.by(Denial::LABELLED, Counters::refusals)));
    stats.object("closes", counts(metrics.closes())).object("links", counts(metrics::links(metrics)));
    stats.array("http_responses", metrics.responses(), |out, (status, count)| {
        json::write_object(out, |response| _ = response.number("status", status).number("count", count))
    });
    stats.object("accept_time", histogram(metrics.distribution(|all| &all.accept_time)));
    stats.object("commit_time", histogram(metrics.distribution(|all| &all.commit_time)));
}

fn counts(counts: impl IntoIterator<Item = (&'static str, u64)>) -> impl FnOnce(&mut Object) {
    |object| counts.into_iter().for_each(|(name, count)| _ = object.number(name, count))
}

fn histogram(Distribution { counts, micros }: Distribution) -> impl FnOnce(&mut Object) {
    let number = |out: &mut Vec<u8>, number: u64| out.extend(itoa::Buffer::new().format(number).bytes());
    move |object| {
        object
            .array("bounds_us", BOUNDS_MICROS, number)
            .array("counts", counts, number)
            .number("sum_us", micros);
    }
}

fn write_shard(out: &mut Vec<u8>, &Shard { connections, devices, delivered, queued }: &Shard) {
    let all =
        [("connections", connections), ("devices", devices), ("delivered", delivered), ("queue", queued)];
    json::write_object(out, counts(all));
}

fn write_network(out: &mut Vec<u8>, network: &Network) {
    json::write_object(out, |object| {
        object.text("name", &network.name).boolean("proxy", network.has_proxy).boolean("up", network.is_up);
        object.number("sent", network.sent).number("due", network.due);
    });
}
