//! Starts the load tester, and reads what it reports.

use std::process::{Command, Output};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_rouse-loadtest");
pub const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

/// It does not divide by the number of workers.
pub const DEVICES: u64 = 101;

pub fn command(words: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(words.split_whitespace());
    command
}

/// A scenario with a few devices on two workers.
pub fn small(words: &str) -> Command {
    command(&format!("{words} --devices {DEVICES} --workers 2 --json"))
}

pub struct Report(pub Value);

impl Report {
    pub fn of(command: &mut Command, status: i32) -> Self {
        let Output { status: ended, stdout, stderr } = command.output().unwrap();
        assert_eq!(ended.code(), Some(status), "{command:?}\n{}", String::from_utf8_lossy(&stderr));
        Self(serde_json::from_slice(&stdout).unwrap())
    }

    pub fn count(&self, name: &str) -> u64 {
        self.0["audit"][name].as_u64().unwrap_or_else(|| panic!("no {name} in {:#}", self.0))
    }

    pub fn figure(&self, name: &str) -> f64 {
        self.0["figures"][name].as_f64().unwrap_or_else(|| panic!("no {name} in {:#}", self.0))
    }

    /// A figure of one step in a grid.
    pub fn cell(&self, grid: &str, step: &str, name: &str) -> f64 {
        let cell = self.0["grids"][grid][step][name].as_f64();
        cell.unwrap_or_else(|| panic!("no {grid}.{step}.{name} in {:#}", self.0))
    }

    pub fn timed(&self, name: &str) -> u64 {
        self.0["latency"][name]["count"].as_u64().unwrap_or_else(|| panic!("no {name} in {:#}", self.0))
    }

    /// Checks that just so many messages were sent, and that each was accepted and reached its device in order.
    #[track_caller]
    pub fn assert_delivered(&self, messages: u64) {
        let counts = ["sent", "accepted", "delivered", "lost", "out_of_order", "misdelivered"];
        assert_eq!(
            counts.map(|name| self.count(name)),
            [messages, messages, messages, 0, 0, 0],
            "{:#}",
            self.0
        );
    }
}

pub fn pass(words: &str) -> Report {
    Report::of(&mut small(words), 0)
}

/// Checks that the command ends with `status` and no report, and returns what it said.
pub fn refusal(command: &mut Command, status: i32) -> String {
    let output = command.output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), output.stdout.len()), (Some(status), 0), "{said}");
    said
}

#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}
