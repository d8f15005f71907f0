//! Each fleet's devices, mail and quotas, for `/api/fleets` and the metrics.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use serde::Serialize;

use crate::links::admin::Admin;
use crate::links::admin::api::{self, Counts};
use crate::links::admin::error::ApiError;
use crate::links::census::Census;
use crate::metrics::Quota;
use crate::store::{Fleet, Measure};

pub struct Summary {
    pub fleet: Fleet,
    pub devices: u64,
    pub by_presence: [(&'static str, u64); 3],
    pub banned: u64,
    pub stored_bytes: u64,
}

impl Summary {
    /// Summarizes each configured fleet, from this node's latest counts.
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
            // A device is recorded as asleep just before its socket closes, so it may briefly count as both.
            let asleep = asleep.min(devices - connected);
            let by_presence =
                [("connected", connected), ("asleep", asleep), ("away", devices - connected - asleep)];
            Self { fleet: fleet.clone(), devices, by_presence, banned, stored_bytes }
        };
        census.fleets.load().configured().map(summarize).collect()
    }
}

#[derive(Serialize)]
struct FleetList<'a> {
    anonymous: bool,
    fleets: Vec<FleetEntry<'a>>,
}

#[derive(Serialize)]
struct FleetEntry<'a> {
    name: &'a str,
    devices: u64,
    #[serde(flatten)]
    by_presence: Counts,
    banned: u64,
    stored_bytes: u64,
    max_devices: Option<u64>,
    max_stored: Option<u64>,
    max_rate: Option<u64>,
}

pub async fn respond(State(admin): State<Arc<Admin>>) -> Result<Response, ApiError> {
    if admin.census.is_shared && !admin.census.fleets.load().is_empty() {
        admin.census.read().await?;
    }
    let summaries = Summary::of_all(&admin.census);
    let fleets = summaries.iter().map(|summary| FleetEntry {
        name: &summary.fleet.settings.name,
        devices: summary.devices,
        by_presence: Counts::from_iter(summary.by_presence),
        banned: summary.banned,
        stored_bytes: summary.stored_bytes,
        max_devices: summary.fleet.quota(Quota::Devices),
        max_stored: summary.fleet.quota(Quota::StoredBytes),
        max_rate: summary.fleet.quota(Quota::Rate),
    });
    let anonymous = admin.census.fleets.load().anonymous().may_sign_in;
    Ok(api::json(&FleetList { anonymous, fleets: fleets.collect() }))
}
