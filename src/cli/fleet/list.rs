//! `rouse fleet list`: prints a table of the fleets, with their counts and quotas.

use anyhow::Result;
use bytesize::ByteSize;

use super::admin::{AdminClient, Fleet};
use super::cells;
use crate::cli::print_all;

const HEADER: [&str; 10] = [
    "FLEET",
    "DEVICES",
    "CONNECTED",
    "ASLEEP",
    "AWAY",
    "BANNED",
    "STORED",
    "MAX_DEVICES",
    "MAX_STORED",
    "MAX_RATE",
];

pub fn run(admin: &AdminClient) -> Result<()> {
    let answer = admin.fleets()?;
    let rows = Vec::from_iter([HEADER.map(String::from)].into_iter().chain(answer.fleets.iter().map(row)));
    let widths: [usize; HEADER.len()] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or_default());
    let mut table = String::new();
    for [name, figures @ ..] in &rows {
        table.push_str(&format!("{name:0$}", widths[0]));
        for (figure, width) in figures.iter().zip(&widths[1..]) {
            table.push_str(&format!("  {figure:>width$}"));
        }
        table.push('\n');
    }
    print_all(table.as_bytes())?;
    if answer.anonymous {
        eprintln!("devices of no fleet may sign in too; access.anonymous = false shuts them out");
    }
    Ok(())
}

fn row(fleet: &Fleet) -> [String; HEADER.len()] {
    // The space is removed, so that each figure is one field to awk.
    let size = |bytes| ByteSize(bytes).to_string().replace(' ', "");
    let quota = |quota: Option<String>| quota.unwrap_or("-".into());
    [
        cells::for_terminal(&fleet.name),
        fleet.devices.to_string(),
        fleet.connected.to_string(),
        fleet.asleep.to_string(),
        fleet.away.to_string(),
        fleet.banned.to_string(),
        size(fleet.stored_bytes),
        quota(fleet.max_devices.map(|max| max.to_string())),
        quota(fleet.max_stored.map(size)),
        quota(fleet.max_rate.map(|max| format!("{max}/s"))),
    ]
}
