//! A report as one page that loads nothing else.

use super::Report;
use super::plots::Plot;
use super::tables::{self, Table};

const STYLE: &str = "\
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff; max-width: 84rem; margin: 2rem auto; padding: 0 1rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1rem }
dt { color: #59636e }
dd { margin: 0; overflow-wrap: anywhere }
.failed dd:last-child { color: #cf222e; font-weight: 600 }
section { display: flex; flex-wrap: wrap; align-items: flex-start; gap: 1.5rem 3rem; margin: 2rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #d1d9e0; text-align: right; white-space: pre }
th:first-child, td:first-child { text-align: left }
svg { max-width: 100%; height: auto }";

pub fn page(report: &Report, plots: &[Plot]) -> String {
    let title = format!("rouse-loadtest {}", report.scenario);
    let class = if report.failure.is_some() { "failed" } else { "passed" };
    let facts =
        tables::facts(report).map(|(name, fact)| element("dt", name) + &element("dd", &fact)).concat();
    let tables: String = tables::all(report).map(|rows| table(&rows)).collect();
    let notes: String = report.notes.iter().map(|note| element("p", note)).collect();
    let plots: String = plots.iter().map(|plot| plot.svg.as_str()).collect();
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>{title}</title>\n<style>\n{STYLE}\n</style>\n\
         <h1>{title}</h1>\n<dl class=\"{class}\">{facts}</dl>\n<section>\n{tables}</section>\n{notes}\n\
         <section>\n{plots}</section>\n</html>\n"
    )
}

fn table(rows: &Table) -> String {
    let rows = rows.iter().enumerate().map(|(number, row)| {
        let cells: String =
            row.iter().map(|cell| element(if number == 0 { "th" } else { "td" }, cell)).collect();
        format!("<tr>{cells}</tr>\n")
    });
    format!("<table>\n{}</table>\n", rows.collect::<String>())
}

/// All text goes through here, and none into an attribute.
fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"))
}
