//! Fleets on the admin port: the one that `--named` devices join, devices' names and codes, and a fleet's usage.

use std::ops::Range;

use anyhow::{Context, Result, bail};
use serde::Deserialize;

use crate::api::Api;

pub const FLEET: &str = "named";

/// The start of each device's name under `--named`.
pub const NAME_PREFIX: &str = "device-";

/// The most names that the server takes in one request.
pub const CODES_MAX: u32 = 10_000;

/// What `/api/fleets` says of one fleet.
#[derive(Deserialize)]
pub struct Usage {
    pub name: String,
    pub max_devices: Option<u64>,
    pub devices: u64,
    pub connected: u64,
    pub asleep: u64,
    pub away: u64,
    pub stored_bytes: u64,
}

/// A closed server, and quotas that it has to keep count of but that no run reaches.
pub fn settings() -> [String; 5] {
    [
        "access.anonymous=false".into(),
        format!("fleets[0].name={FLEET}"),
        "fleets[0].max_devices=2000000000".into(),
        "fleets[0].max_stored=1024GiB".into(),
        "fleets[0].max_rate=10000000".into(),
    ]
}

/// Names are of one length, so that they sort as their numbers do.
pub fn name(device: u32) -> String {
    prefixed_name(NAME_PREFIX, device)
}

fn prefixed_name(prefix: &str, device: u32) -> String {
    format!("{prefix}{device:010}")
}

pub fn number(name: &str) -> Option<u32> {
    name.strip_prefix(NAME_PREFIX)?.parse().ok().filter(|device| self::name(*device) == name)
}

/// Returns the codes in the order of the devices.
pub fn issue_codes(admin: &Api, fleet: &str, prefix: &str, devices: Range<u32>) -> Result<Vec<String>> {
    #[derive(Deserialize)]
    struct Issued {
        name: String,
        code: String,
    }
    let names = Vec::from_iter(devices.map(|device| prefixed_name(prefix, device)));
    let (path, body) = (format!("/api/fleets/{fleet}/codes"), serde_json::json!(names).to_string());
    let issued: Vec<Issued> = admin.json("POST", &path, &body)?.body;
    if !issued.iter().map(|issued| &issued.name).eq(&names) {
        bail!("POST {path}: the codes are not for the names that were sent");
    }
    Ok(issued.into_iter().map(|issued| issued.code).collect())
}

pub fn fleets(admin: &Api) -> Result<Vec<Usage>> {
    #[derive(Deserialize)]
    struct Fleets {
        fleets: Vec<Usage>,
    }
    Ok(admin.json::<Fleets>("GET", "/api/fleets", "")?.body.fleets)
}

pub fn usage(admin: &Api, fleet: &str) -> Result<Usage> {
    let usage = fleets(admin)?.into_iter().find(|usage| usage.name == fleet);
    usage.with_context(|| format!("the server has no fleet {fleet}"))
}
