//! `rouse doctor`. `survey` reads the host, `diagnosis` judges what it read, and `report` prints the findings.

mod cgroup;
mod conntrack;
mod diagnosis;
mod disk;
mod finding;
mod report;
mod survey;
#[cfg(test)]
mod tests;
mod throughput;

use std::io::Write;

use crate::config::Settings;
use diagnosis::Diagnosis;
use finding::grouped;
use report::Report;
use survey::Host;
use throughput::Load;

const CONNECTIONS_DEFAULT: usize = 100_000;

/// About the connections that the most shards can hold, and far above any host's rate.
const COUNT_MAX: usize = 1_000_000_000;

#[derive(clap::Args)]
pub struct Flags {
    /// How many to hold at once, as in 1000000, 1_000_000 or 1m [default: limits.connections, or 100k]
    #[arg(long, value_name = "N", value_parser = parse_count)]
    connections: Option<usize>,
    /// Pushes a second to estimate the cores for, as in 5000 or 5k [default: none, so pings alone]
    #[arg(long, value_name = "N", value_parser = parse_count)]
    rate: Option<usize>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("write a whole number from 1 to {}", grouped(COUNT_MAX))]
struct CountError;

/// Reads a number that may have separators, and `k` or `m` behind it.
fn parse_count(text: &str) -> Result<usize, CountError> {
    let text = text.replace(['_', ','], "").to_ascii_lowercase();
    let scaled = |(suffix, scale)| text.strip_suffix(suffix)?.parse::<usize>().ok()?.checked_mul(scale);
    let count = [("", 1), ("k", 1_000), ("m", 1_000_000)].into_iter().find_map(scaled);
    count.filter(|count| (1..=COUNT_MAX).contains(count)).ok_or(CountError)
}

/// The host cannot carry the load.
#[derive(Debug, thiserror::Error)]
#[error("{} connections{} do not fit, for want of {}; apply the fixes above", grouped(.load.connections), .load.rate_clause(), .obstacles.join(", "))]
pub struct ShortageError {
    load: Load,
    /// The names of the findings that fall short.
    obstacles: Vec<&'static str>,
}

pub fn run(flags: &Flags, settings: &Settings) -> Result<(), ShortageError> {
    let connections = flags.connections.unwrap_or(match settings.limits.connections {
        0 => CONNECTIONS_DEFAULT,
        limit => limit.min(COUNT_MAX),
    });
    let load = Load { connections, rate: flags.rate };
    let host = Host::survey(settings);
    let diagnosis = Diagnosis { load, settings, host: &host };
    let findings = diagnosis.findings();
    // The exit status gives the verdict even if no one reads the report.
    _ = write!(std::io::stdout(), "{}", Report { diagnosis: &diagnosis, findings: &findings });

    let obstacles: Vec<_> =
        findings.iter().filter(|finding| finding.is_obstacle()).map(|finding| finding.name).collect();
    if obstacles.is_empty() { Ok(()) } else { Err(ShortageError { load, obstacles }) }
}
