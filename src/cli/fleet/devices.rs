//! `rouse fleet devices`: lists devices. It prints a page at a time, since a fleet may have millions.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use reqwest::Method;
use serde::Deserialize;

use super::admin::AdminClient;
use super::cells;
use crate::cli::print_unless_closed;

/// The most devices that the server returns in one page.
const PAGE_SIZE: &str = "1000";

/// The last second that RFC 3339 can write.
const YEAR_9999: Duration = Duration::from_secs(253_402_300_799);

#[derive(clap::Args)]
pub struct Flags {
    /// Only the devices of this fleet
    #[arg(long)]
    fleet: Option<String>,
    /// Only devices in this state
    #[arg(long, value_parser = ["connected", "asleep", "away", "banned"])]
    presence: Option<String>,
    /// Only devices whose name starts with this, sorted by name
    #[arg(long, value_name = "PREFIX", allow_hyphen_values = true)]
    name: Option<String>,
    /// Write CSV that is safe to open in a spreadsheet
    #[arg(long)]
    csv: bool,
}

#[derive(Deserialize)]
struct Page {
    devices: Vec<Device>,
    next: Option<String>,
}

#[derive(Deserialize)]
struct Device {
    id: String,
    name: Option<String>,
    fleet: Option<String>,
    presence: String,
    /// In milliseconds since 1970.
    seen_at: Option<u64>,
    waiting: u64,
    banned: bool,
}

enum Format {
    Csv,
    Table { fleet_width: usize },
}

pub fn run(flags: &Flags, admin: &AdminClient) -> Result<()> {
    let fleets = admin.fleets()?;
    if let Some(fleet) = &flags.fleet {
        fleets.require(fleet)?;
    }
    let fleet_width = fleets.fleets.iter().map(|fleet| fleet.name.len()).fold("FLEET".len(), usize::max);
    let format = if flags.csv { Format::Csv } else { Format::Table { fleet_width } };
    let (mut text, mut after) = (format.header(), None);
    loop {
        let query = [
            ("fleet", flags.fleet.as_deref()),
            ("presence", flags.presence.as_deref()),
            ("name", flags.name.as_deref()),
            ("after", after.as_deref()),
            ("limit", Some(PAGE_SIZE)),
        ];
        let page: Page = admin.request_json(Method::GET, admin.url(&["devices"], &query), Vec::new())?;
        for device in &page.devices {
            format.push_row(&mut text, device);
        }
        let is_open = print_unless_closed(text.as_bytes())?;
        if !is_open || page.next.is_none() {
            return Ok(());
        }
        text.clear();
        after = page.next;
    }
}

impl Format {
    fn header(&self) -> String {
        match self {
            Self::Csv => "name,fleet,id,presence,seen_at,waiting,banned\n".into(),
            Self::Table { fleet_width } => {
                table_row(["ID", "PRESENCE", "SEEN", "WAITING", "FLEET", "NAME"], *fleet_width)
            }
        }
    }

    fn push_row(&self, out: &mut String, device: &Device) {
        let seen = device.seen_at.map(|at| UNIX_EPOCH + Duration::from_millis(at).min(YEAR_9999));
        let seen = seen.map(|at| humantime::format_rfc3339_seconds(at).to_string());
        let (id, waiting) = (&device.id, &device.waiting.to_string());
        let optional = [&device.name, &device.fleet, &seen].map(Option::as_deref);
        match self {
            Self::Csv => {
                let [name, fleet, seen] = optional.map(Option::unwrap_or_default);
                let banned = &device.banned.to_string();
                cells::push_csv_row(out, &[name, fleet, id, &device.presence, seen, waiting, banned]);
            }
            Self::Table { fleet_width } => {
                let [name, fleet, seen] = optional.map(|text| text.unwrap_or("-"));
                let presence = if device.banned { "banned" } else { &device.presence };
                out.push_str(&table_row([id, presence, seen, waiting, fleet, name], *fleet_width));
            }
        }
    }
}

/// The name is last, so that a long one does not push the other columns out of line.
fn table_row(row: [&str; 6], fleet_width: usize) -> String {
    let [id, presence, seen, waiting, fleet, name] = row.map(cells::for_terminal);
    format!("{id:36}  {presence:9}  {seen:20}  {waiting:>7}  {fleet:fleet_width$}  {name}\n")
}
