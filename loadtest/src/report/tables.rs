//! A report as tables, which the terminal and the HTML page both show.

use std::time::Duration;

use super::{AUDIT, Grid, Report, Step, Value, printable};
use crate::tally::Count;

/// The first row is the heading. The first column names things, and the rest are figures.
pub type Table = Vec<Vec<String>>;

pub fn facts(report: &Report) -> [(&'static str, String); 5] {
    [
        ("Command", report.command.clone()),
        ("Hardware", report.hardware.clone()),
        ("Server", report.server.clone()),
        ("Devices", Value::Count(report.devices.into()).to_string()),
        ("Result", report.failure.as_ref().map_or("passed".into(), |why| format!("FAILED: {why}"))),
    ]
}

pub fn all(report: &Report) -> impl Iterator<Item = Table> {
    let figures = report.figures.iter().map(|figure| vec![figure.label.clone(), figure.value.to_string()]);
    let latencies = report.latency.iter().map(|latency| {
        let times = [latency.p50_ms, latency.p90_ms, latency.p99_ms, latency.p999_ms, latency.max_ms];
        let times = times.map(|ms| Value::Time(Duration::from_secs_f64(ms / 1e3)).to_string());
        [latency.name.replace('_', " "), Value::Count(latency.count).to_string()]
            .into_iter()
            .chain(times)
            .collect()
    });
    // A count of zero is shown only if it is about messages, and some were sent.
    let is_shown = |count: Count| {
        report.audit[count] > 0 || (report.audit[Count::Sent] > 0 && count as usize <= Count::Lost as usize)
    };
    let audit = AUDIT.into_iter().filter(|(count, ..)| is_shown(*count));
    let audit =
        audit.map(|(count, _, label)| vec![label.into(), Value::Count(report.audit[count]).to_string()]);
    let tables = [
        comparisons(report),
        table(&["Figures", ""], figures),
        table(&["Latency", "count", "p50", "p90", "p99", "p99.9", "max"], latencies),
        table(&["Audit", ""], audit),
    ];
    report.grids.iter().map(grid).chain(tables).filter(|table| table.len() > 1)
}

/// A column for each step, and a row for each figure.
fn grid(grid: &Grid) -> Table {
    let row = |name: &str, cell: &dyn Fn(&Step) -> String| {
        std::iter::once(name.to_owned()).chain(grid.steps.iter().map(cell)).collect()
    };
    let figures = grid.steps.iter().take(1).flat_map(|step| &step.figures).enumerate();
    let rows = figures.map(|(at, figure)| row(&figure.label, &|step| step.figures[at].value.to_string()));
    std::iter::once(row(grid.title, &|step| step.label.clone())).chain(rows).collect()
}

fn comparisons(report: &Report) -> Table {
    let backends = report.comparisons.iter().take(1).flat_map(|comparison| &comparison.rouse);
    let heading = ["Medians", "peer", ""].into_iter().chain(backends.flat_map(|entry| [entry.name, "ratio"]));
    let rows = report.comparisons.iter().map(|comparison| {
        let ours = comparison.rouse.iter().flat_map(|entry| [entry.median, Value::Ratio(entry.ratio)]);
        let values = std::iter::once(comparison.peer.median).chain(ours).map(|value| value.to_string());
        [comparison.measure.into(), comparison.peer.name.into()].into_iter().chain(values).collect()
    });
    table(&heading.collect::<Vec<_>>(), rows)
}

fn table(heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Table {
    std::iter::once(heading.iter().map(|&title| title.into()).collect()).chain(rows).collect()
}

pub fn text(report: &Report) -> String {
    let facts = facts(report).map(|(name, fact)| format!("{name:9} {}\n", printable(&fact))).concat();
    let notes = report.notes.iter().map(|note| printable(note) + "\n").collect();
    let blocks = std::iter::once(facts).chain(all(report).map(|table| align(&table))).chain([notes]);
    blocks.filter(|block| !block.is_empty()).map(|block| format!("\n{block}")).collect()
}

fn align(table: &Table) -> String {
    let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let lines = table.iter().enumerate().map(|(number, row)| {
        let cells = row.iter().enumerate().map(|(column, cell)| match (column, width(column)) {
            (0, width) if number == 0 => format!("{cell:width$}  "),
            (0, width) => format!("  {cell:width$}"),
            (_, width) => format!("  {cell:>width$}"),
        });
        cells.collect::<String>().trim_end().to_owned() + "\n"
    });
    lines.collect()
}
