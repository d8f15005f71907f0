//! What makes a run fail, or not start, and what it leaves behind.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::harness::{DEVICES, Report, SCRATCH, command, eventually, refusal, small};

#[test]
fn mail_that_the_server_lets_expire_is_caught_as_lost() {
    let words = "backlog --rounds 1 --messages 1 --set limits.ttl=2s --absence 3s --grace 2s";
    let report = Report::of(&mut small(words), 1);
    assert_eq!(
        ["accepted", "delivered", "lost"].map(|name| report.count(name)),
        [2 * DEVICES, DEVICES, DEVICES]
    );
}

#[test]
fn a_run_in_which_nothing_is_accepted_fails() {
    let report = Report::of(&mut small("push --duration 100ms --payload 6000"), 1);
    assert_eq!(report.count("refused"), report.count("sent"));
    assert!(report.0["notes"].to_string().contains("413"));
}

#[test]
fn a_run_that_cannot_fit_in_memory_is_refused() {
    let said = refusal(&mut command("idle --devices 1000000000 --tls"), 1);
    assert!(said.lines().count() == 1 && said.contains("leaving 2 GiB free"), "{said}");
}

#[test]
fn a_server_that_cannot_start_or_has_no_room_is_explained() {
    for (flags, cause) in [
        ("--set no_such_setting=1", "no_such_setting"),
        ("--set limits.connections=50", "room for 50"),
        ("--server /no/such/rouse", "/no/such/rouse"),
    ] {
        let said = refusal(&mut small(&format!("idle {flags}")), 1);
        assert!(said.lines().count() == 1 && said.contains(cause), "{said}");
    }
}

#[test]
fn wrong_usage_has_a_status_of_its_own() {
    for words in [
        "idle --devices 0",
        "push --subscriptions 0",
        "broadcast --dialect webpush",
        "wake --dialect gcm",
        "storm --share 2",
    ] {
        refusal(&mut command(words), 2);
    }
}

/// A run that is holding its devices, with the processes that it has started.
fn holding(folder: &TempDir) -> (Child, Vec<String>) {
    let mut run = small("idle --duration 60s");
    let mut run = run
        .arg("--data-dir")
        .arg(folder.path())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut progress = BufReader::new(run.stderr.as_mut().unwrap()).lines();
    assert!(progress.any(|line| line.unwrap().contains("holding")));
    let pids = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let children: Vec<_> =
        pids.filter(|pid| status(pid).contains(&format!("\nPPid:\t{}\n", run.id()))).collect();
    assert_eq!(children.len(), 3, "a server and two workers");
    (run, children)
}

fn status(pid: &str) -> String {
    fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default()
}

fn has_ended(pid: &str) -> bool {
    let status = status(pid);
    status.is_empty() || status.contains("(zombie)")
}

#[test]
fn killing_a_run_ends_its_server_and_workers() {
    let folder = TempDir::new_in(SCRATCH).unwrap();
    let (mut run, children) = holding(&folder);
    run.kill().unwrap();
    run.wait().unwrap();
    eventually(|| children.iter().all(|pid| has_ended(pid)).then_some(()));
}

#[test]
fn an_interrupted_run_reports_and_clears_up() {
    let folder = TempDir::new_in(SCRATCH).unwrap();
    let (run, children) = holding(&folder);
    kill_process(Pid::from_child(&run), Signal::INT).unwrap();
    let output = run.wait_with_output().unwrap();
    let report = Report(serde_json::from_slice(&output.stdout).unwrap());
    assert_eq!((output.status.code(), report.0["failure"].as_str()), (Some(1), Some("interrupted")));
    assert!(children.iter().all(|pid| has_ended(pid)));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}
