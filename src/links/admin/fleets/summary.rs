//! Each fleet's devices, mail and quotas, for `/api/fleets` and the metrics.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;

use crate::links::admin::Admin;
use crate::links::admin::api::{self, Failure};
use crate::links::census::Census;
use crate::metrics::Quota;
use crate::store::{Fleet, Measure};
use crate::wire::json;

pub struct Summary {
    pub fleet: Fleet,
    pub devices: u64,
    pub by_presence: [(&'static str, u64); 3],
    pub banned: u64,
    pub stored_bytes: u64,
}

impl Summary {
    /// As this node last knew them.
    pub fn of_all(census: &Census) -> Vec<Self> {
        let summarize = |fleet: &Fleet| {
            let [devices, asleep, banned, stored_bytes, in_cluster] = [
                Measure::Devices,
                Measure::Asleep,
                Measure::Banned,
                Measure::StoredBytes,
                Measure::Connected,
            ]
            .map(|measure| fleet.usage.of(measure));
            let connected =
                if census.is_shared { in_cluster } else { fleet.usage.sockets().sum() }.min(devices);
            // A device is put down as asleep just before its socket closes.
            let asleep = asleep.min(devices - connected);
            let by_presence =
                [("connected", connected), ("asleep", asleep), ("away", devices - connected - asleep)];
            Self { fleet: fleet.clone(), devices, by_presence, banned, stored_bytes }
        };
        census.fleets.load().configured().map(summarize).collect()
    }
}

pub async fn respond(State(admin): State<Arc<Admin>>) -> Result<Response, Failure> {
    if admin.census.is_shared && !admin.census.fleets.load().is_empty() {
        admin.census.read().await?;
    }
    Ok(api::object(|body| {
        body.boolean("anonymous", admin.census.fleets.load().anonymous().may_sign_in);
        body.array("fleets", Summary::of_all(&admin.census), |out, summary| {
            json::write_object(out, |fields| {
                fields.text("name", &summary.fleet.settings.name).number("devices", summary.devices);
                summary.by_presence.iter().for_each(|(presence, count)| _ = fields.number(presence, *count));
                fields.number("banned", summary.banned).number("stored_bytes", summary.stored_bytes);
                for (name, quota) in [
                    ("max_devices", Quota::Devices),
                    ("max_stored", Quota::StoredBytes),
                    ("max_rate", Quota::Rate),
                ] {
                    match summary.fleet.quota(quota) {
                        Some(limit) => fields.number(name, limit),
                        None => fields.null(name),
                    };
                }
            })
        });
    }))
}
