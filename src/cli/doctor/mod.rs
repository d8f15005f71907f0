//! `rouse doctor`. `survey` reads the host, `diagnosis` judges what it read, and `report` prints that.

mod diagnosis;
mod finding;
mod report;
mod survey;
#[cfg(test)]
mod tests;

use std::io::Write;

use crate::config::Settings;
use diagnosis::Case;
use report::{Report, grouped};
use survey::Host;

const CONNECTIONS_DEFAULT: usize = 100_000;

/// About what the most shards can hold.
const CONNECTIONS_MAX: usize = 1_000_000_000;

#[derive(clap::Args)]
pub struct Flags {
    /// How many to hold at once, as in 1000000, 1_000_000 or 1m [default: limits.connections, or 100k]
    #[arg(long, value_name = "N", value_parser = count)]
    connections: Option<usize>,
}

fn count(text: &str) -> Result<usize, String> {
    let text = text.replace(['_', ','], "").to_ascii_lowercase();
    let scaled = |(suffix, scale)| text.strip_suffix(suffix)?.parse::<usize>().ok()?.checked_mul(scale);
    let count = [("", 1), ("k", 1_000), ("m", 1_000_000)].into_iter().find_map(scaled);
    count
        .filter(|count| (1..=CONNECTIONS_MAX).contains(count))
        .ok_or_else(|| format!("write a whole number from 1 to {}", grouped(CONNECTIONS_MAX)))
}

pub fn run(flags: &Flags, settings: &Settings) -> Result<(), String> {
    let connections = flags.connections.unwrap_or(match settings.limits.connections {
        0 => CONNECTIONS_DEFAULT,
        limit => limit.min(CONNECTIONS_MAX),
    });
    let host = Host::survey(settings);
    let case = Case { connections, settings, host: &host };
    let findings = case.findings();
    // The exit status gives the verdict even if no one reads the rest.
    _ = write!(std::io::stdout(), "{}", Report(&case, &findings));

    let obstacles: Vec<_> =
        findings.iter().filter(|found| found.is_obstacle()).map(|found| found.name).collect();
    if obstacles.is_empty() {
        return Ok(());
    }
    Err(format!(
        "{} connections do not fit, for want of {}; apply the fixes above",
        grouped(connections),
        obstacles.join(", ")
    ))
}
