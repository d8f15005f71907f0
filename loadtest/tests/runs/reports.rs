//! The tables, the page and the plots.

use std::fs;

use tempfile::TempDir;

use crate::harness::{SCRATCH, command, refusal};

#[test]
fn a_run_prints_tables_and_writes_a_page_that_stands_alone() {
    let folder = TempDir::new_in(SCRATCH).unwrap();
    // The name reaches the page as part of the command.
    let (page, plots) = (folder.path().join("<script>&.html"), folder.path().join("plots"));
    let mut run = command("push --devices 50 --rate 64 --duration 2s --html");
    let output = run.arg(&page).arg("--plots").arg(&plots).output().unwrap();
    assert!(output.status.success(), "{output:?}");

    let tables = String::from_utf8(output.stdout).unwrap();
    assert!(tables.lines().any(|line| line.split_whitespace().eq(["Delivered", "128"])), "{tables}");

    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("<td>Delivered</td><td>128</td>") && page.contains(" cores of "));
    assert!(page.contains("&lt;script&gt;&amp;.html"));
    assert!(["<script", "src=", "href=", "url("].iter().all(|reference| !page.contains(reference)));
    for name in ["memory", "devices", "rate", "latency"] {
        let plot = fs::read_to_string(plots.join(format!("push-{name}.svg"))).unwrap();
        assert!(
            plot.starts_with("<svg") && plot.contains("stroke-width=\"2\"") && page.contains(&plot),
            "{name}"
        );
    }
}

#[test]
fn a_page_that_cannot_be_written_stops_the_run_before_it_starts() {
    assert!(refusal(&mut command("idle --html /no/such/folder/report.html"), 1).contains("--html"));
}
