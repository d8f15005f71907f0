//! A run's results, and their output as tables, JSON, an HTML page and SVG plots.

mod grid;
mod html;
mod plots;
mod tables;
mod value;

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;
use serde::{Serialize, Serializer};

pub use self::grid::{Grid, Step};
pub use self::value::Value;
use crate::host;
use crate::options::Output;
use crate::probe::Cpu;
use crate::tally::{Count, Counts};

/// Each count's key in JSON, and its label.
const AUDIT: [(Count, &str, &str); 25] = [
    (Count::Sent, "sent", "Sent"),
    (Count::Accepted, "accepted", "Accepted"),
    (Count::Refused, "refused", "Refused"),
    (Count::Unanswered, "unanswered", "Unanswered"),
    (Count::Delivered, "delivered", "Delivered"),
    (Count::Duplicated, "duplicated", "Duplicated"),
    (Count::OutOfOrder, "out_of_order", "Out of order"),
    (Count::Misdelivered, "misdelivered", "To the wrong device"),
    (Count::Lost, "lost", "Lost"),
    (Count::Pings, "pings", "Pings"),
    (Count::Pongs, "pongs", "Pongs"),
    (Count::Datagrams, "datagrams", "Datagrams"),
    (Count::Wakeups, "wakeups", "Wake-ups"),
    (Count::Dropped, "dropped", "Sockets dropped"),
    (Count::FailedSignIns, "failed_sign_ins", "Failed sign-ins"),
    (Count::Forgotten, "forgotten", "Refused as unknown"),
    (Count::Throttled, "throttled", "Refused with 429"),
    (Count::Forbidden, "forbidden", "Sign-ins refused with 4403"),
    (Count::Outstanding, "outstanding", "Outstanding"),
    (Count::Offered, "offered", "One-shot requests offered"),
    (Count::Served, "served", "  served in time"),
    (Count::Shed, "shed", "  told to try again later"),
    (Count::TimedOut, "timed_out", "  given up"),
    (Count::Failed, "failed", "  failed otherwise"),
    (Count::NotOffered, "not_offered", "Due, and not offered"),
];

#[derive(Serialize)]
pub struct Report {
    scenario: &'static str,
    command: String,
    hardware: String,
    pub server: String,
    devices: u32,
    pub failure: Option<String>,
    #[serde(serialize_with = "figures_by_key")]
    figures: Vec<Figure>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub comparisons: Vec<Comparison>,
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "grid::by_key")]
    pub grids: Vec<Grid>,
    #[serde(skip)]
    pub curves: Vec<Curve>,
    #[serde(serialize_with = "counts_by_key")]
    pub audit: Counts,
    #[serde(serialize_with = "latencies_by_name")]
    latency: Vec<Latency>,
    pub notes: Vec<String>,
    pub timeline: Vec<Sample>,
}

struct Figure {
    key: String,
    label: String,
    value: Value,
}

/// The useful rate of one kind of request, by the load that was offered.
pub struct Curve {
    pub name: &'static str,
    pub title: &'static str,
    /// The load as a multiple of what the server can do, and the rate.
    pub points: Vec<(f64, f64)>,
}

/// One measure of a peer, and of rouse on each back end.
#[derive(Serialize)]
pub struct Comparison {
    pub measure: &'static str,
    pub peer: Entry,
    pub rouse: Vec<Entry>,
}

#[derive(Serialize)]
pub struct Entry {
    pub name: &'static str,
    pub median: Value,
    pub ratio: f64,
    pub rounds: Vec<Value>,
}

#[derive(Serialize)]
struct Latency {
    #[serde(skip)]
    name: &'static str,
    count: u64,
    p50_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    p999_ms: f64,
    max_ms: f64,
    /// Points to plot: the number of nines in a percentile (2 for the 99th), and its milliseconds.
    #[serde(skip)]
    curve: Vec<(f64, f64)>,
}

/// About one second of a run.
#[derive(Serialize)]
pub struct Sample {
    pub seconds: f64,
    pub signed_in: u64,
    pub resident_bytes: Option<u64>,
    pub cores: Option<f64>,
    pub accepted_per_second: f64,
    pub delivered_per_second: f64,
    pub pongs_per_second: f64,
}

impl Sample {
    pub fn rates(&self) -> [(&'static str, f64); 3] {
        [
            ("accepted", self.accepted_per_second),
            ("delivered", self.delivered_per_second),
            ("pongs", self.pongs_per_second),
        ]
    }
}

impl Report {
    pub fn new(scenario: &'static str, devices: u32, server: String) -> Self {
        let mut report = Self {
            scenario,
            command: command_line(std::env::args_os().skip(1).map(|word| word.to_string_lossy().into())),
            hardware: host::describe(),
            server,
            devices,
            failure: None,
            figures: Vec::new(),
            comparisons: Vec::new(),
            grids: Vec::new(),
            curves: Vec::new(),
            audit: Counts::default(),
            latency: Vec::new(),
            notes: Vec::new(),
            timeline: Vec::new(),
        };
        if cfg!(debug_assertions) {
            report.note("This is a debug build. For figures worth keeping, build with --release.");
        }
        report
    }

    /// Adds a figure. In JSON its key ends with its unit.
    pub fn add(&mut self, key: &str, label: &str, value: Value) {
        self.figures.push(Figure { key: key.into(), label: label.into(), value });
    }

    pub fn add_cpu(&mut self, operation: &str, label: &str, cpu: Option<Cpu>) {
        let Some(cpu) = cpu else { return };
        self.add(&format!("cpu_per_{operation}"), label, Value::Time(cpu.total()));
        self.add(&format!("user_cpu_per_{operation}"), "  in user space", Value::Time(cpu.user));
        self.add(&format!("system_cpu_per_{operation}"), "  in the kernel", Value::Time(cpu.system));
    }

    pub fn add_latency(&mut self, name: &'static str, microseconds: &Histogram<u32>) {
        const STEPS_PER_NINE: f64 = 10.0;
        let at = |quantile| microseconds.value_at_quantile(quantile) as f64 / 1e3;
        let steps = ((microseconds.len() as f64).log10() * STEPS_PER_NINE).ceil() as u32;
        let nines = (0..=steps).map(|step| f64::from(step) / STEPS_PER_NINE);
        self.latency.push(Latency {
            name,
            count: microseconds.len(),
            p50_ms: at(0.5),
            p90_ms: at(0.9),
            p99_ms: at(0.99),
            p999_ms: at(0.999),
            max_ms: at(1.0),
            curve: nines.map(|nines| (nines, at(1.0 - 0.1_f64.powf(nines)))).collect(),
        });
    }

    pub fn note(&mut self, text: impl Into<String>) {
        const NOTES_MAX: usize = 20;
        let text = text.into();
        if self.notes.len() < NOTES_MAX && !self.notes.contains(&text) {
            self.notes.push(text);
        }
    }

    pub fn figure(&self, key: &str) -> Option<Value> {
        self.figures.iter().find(|figure| figure.key == key).map(|figure| figure.value)
    }

    /// Takes the audit and the scenario's own outcome, and decides whether the run failed.
    pub fn set_outcome(&mut self, audit: Counts, outcome: Result<()>) {
        self.audit = audit;
        self.failure = outcome.err().map(|error| error.to_string()).or_else(|| audit_failure(&audit));
    }

    pub fn publish(&self, output: &Output) -> Result<()> {
        let text = if output.json {
            serde_json::to_string_pretty(self).map_err(|error| anyhow!("cannot write JSON: {error}"))? + "\n"
        } else {
            tables::text(self)
        };
        let printed = std::io::stdout().write_all(text.as_bytes());
        let plots =
            if output.html.is_some() || output.plots.is_some() { plots::draw(self)? } else { Vec::new() };
        if let Some(file) = &output.html {
            save(file, &html::page(self, &plots))?;
        }
        if let Some(folder) = &output.plots {
            for plot in &plots {
                save(&folder.join(format!("{}-{}.svg", self.scenario, plot.name)), &plot.svg)?;
            }
        }
        printed.map_err(|error| anyhow!("cannot print the report: {error}"))
    }
}

/// Why the audit fails the run, if it does. Duplicates and refusals are allowed, but a run with only refusals has
/// tested nothing.
fn audit_failure(audit: &Counts) -> Option<String> {
    let [misdelivered, late, forgotten] =
        [Count::Misdelivered, Count::OutOfOrder, Count::Forgotten].map(|count| audit[count]);
    if misdelivered > 0 {
        Some(format!(
            "{misdelivered} messages reached a device that they were not sent to, or were recalled from"
        ))
    } else if late > 0 {
        Some(format!("{late} messages arrived out of order"))
    } else if forgotten > 0 {
        Some(format!("{forgotten} pushes were to URLs that the server had forgotten"))
    } else if audit[Count::Sent] > 0 && audit[Count::Accepted] == 0 {
        Some("the server accepted no message; the report's notes say why".into())
    } else {
        None
    }
}

fn save(file: &Path, text: &str) -> Result<()> {
    fs::write(file, text).map_err(|error| anyhow!("cannot write {}: {error}", file.display()))
}

/// The command, without its secrets, since reports get passed around.
fn command_line(arguments: impl Iterator<Item = String>) -> String {
    let (mut line, mut follows_key_flag) = (String::from("rouse-loadtest"), false);
    for word in arguments {
        let is_secret = |name: &str| ["token", "secret", "password"].iter().any(|part| name.contains(part));
        let secret_start = word.match_indices('=').map(|(at, _)| at + 1).find(|at| is_secret(&word[..*at]));
        line += &match if follows_key_flag { Some(0) } else { secret_start } {
            Some(start) => format!(" {}…", &word[..start]),
            None => format!(" {word}"),
        };
        follows_key_flag = word == "--token-key";
    }
    line
}

/// Escapes control characters, so that a server's text stays on its line and cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let shown =
        |letter: char| if letter.is_control() { letter.escape_default().to_string() } else { letter.into() };
    text.chars().map(shown).collect()
}

fn figures_by_key<S: Serializer>(figures: &[Figure], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(
        figures.iter().map(|Figure { key, value, .. }| (format!("{key}{}", value.suffix()), value)),
    )
}

fn counts_by_key<S: Serializer>(counts: &Counts, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(AUDIT.map(|(count, key, _)| (key, counts[count])))
}

fn latencies_by_name<S: Serializer>(latencies: &[Latency], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(latencies.iter().map(|latency| (latency.name, latency)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forgotten_subscription_fails_a_run_and_another_refusal_does_not() {
        let mut audit = Counts::default();
        (audit[Count::Sent], audit[Count::Accepted], audit[Count::Refused]) = (2, 1, 1);
        assert_eq!(audit_failure(&audit), None);
        audit[Count::Forgotten] = 1;
        assert!(audit_failure(&audit).is_some_and(|why| why.contains("forgotten")));
    }

    #[test]
    fn the_command_is_shown_without_its_secrets() {
        let words = "idle --token-key a --token-key=b --set token_key=c=d --set=secrets=e --set io=epoll";
        assert_eq!(
            command_line(words.split(' ').map(String::from)),
            "rouse-loadtest idle --token-key … --token-key=… --set token_key=… --set=secrets=… --set io=epoll"
        );
    }

    #[test]
    fn disorder_and_misdelivery_fail_a_run_and_repeats_do_not() {
        let fails = |count| {
            let mut audit = Counts::default();
            audit[count] = 1;
            audit_failure(&audit).is_some()
        };
        assert_eq!(
            [Count::OutOfOrder, Count::Misdelivered, Count::Duplicated].map(fails),
            [true, true, false]
        );
    }
}
