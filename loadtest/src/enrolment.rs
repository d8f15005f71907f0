//! The fleet that `--named` devices join: its settings, their names, and their codes.

use std::ops::Range;

use serde::Deserialize;

use crate::api::Api;

pub const FLEET: &str = "named";

/// Every device's name starts with this.
pub const NAME_PREFIX: &str = "device-";

/// The most names that the server takes in one request.
pub const CODES_MAX: u32 = 10_000;

/// What `/api/fleets` says of one fleet.
#[derive(Deserialize)]
pub struct Usage {
    name: String,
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
    format!("{NAME_PREFIX}{device:010}")
}

pub fn number(name: &str) -> Option<u32> {
    name.strip_prefix(NAME_PREFIX)?.parse().ok().filter(|device| self::name(*device) == name)
}

/// Returns the codes in the order of the devices.
pub fn issue_codes(admin: &Api, devices: Range<u32>) -> Result<Vec<String>, String> {
    #[derive(Deserialize)]
    struct Issued {
        name: String,
        code: String,
    }
    let names = Vec::from_iter(devices.map(name));
    let (path, body) = (format!("/api/fleets/{FLEET}/codes"), serde_json::json!(names).to_string());
    let issued: Vec<Issued> = admin.json("POST", &path, &body)?.body;
    if !issued.iter().map(|issued| &issued.name).eq(&names) {
        return Err(format!("POST {path}: the codes are not for the names that were sent"));
    }
    Ok(issued.into_iter().map(|issued| issued.code).collect())
}

pub fn usage(admin: &Api, fleet: &str) -> Result<Usage, String> {
    #[derive(Deserialize)]
    struct Fleets {
        fleets: Vec<Usage>,
    }
    let Fleets { fleets } = admin.json("GET", "/api/fleets", "")?.body;
    fleets
        .into_iter()
        .find(|usage| usage.name == fleet)
        .ok_or_else(|| format!("the server has no fleet {fleet}"))
}
