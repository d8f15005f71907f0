//! Shows on standard error how a run is going: one live line on a terminal, and plain lines elsewhere.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use indicatif::ProgressBar;

use crate::report::{Sample, Value};

const PLAIN_LINE_EVERY_SECONDS: f64 = 5.0;

pub struct Progress {
    live: Option<ProgressBar>,
    phase: String,
    printed_at_seconds: f64,
}

impl Progress {
    pub fn new() -> Self {
        let live = std::io::stderr().is_terminal().then(ProgressBar::new_spinner);
        Self { live, phase: String::new(), printed_at_seconds: 0.0 }
    }

    pub fn enter(&mut self, phase: &str, elapsed: Duration) {
        self.phase = phase.into();
        self.print(elapsed.as_secs_f64(), phase);
    }

    pub fn show(&mut self, sample: &Sample) {
        let mut line = format!("{}: {} signed in", self.phase, Value::Count(sample.signed_in));
        for (name, rate) in sample.rates().into_iter().filter(|(_, rate)| *rate > 0.0) {
            line += &format!(", {name} {}", Value::Rate(rate));
        }
        if let Some(bytes) = sample.resident_bytes {
            line += &format!(", server {}", Value::Bytes(bytes as f64));
        }
        match &self.live {
            Some(bar) => bar.set_message(line),
            None if sample.seconds < self.printed_at_seconds + PLAIN_LINE_EVERY_SECONDS => {}
            None => self.print(sample.seconds, &line),
        }
    }

    fn print(&mut self, seconds: f64, text: &str) {
        self.printed_at_seconds = seconds;
        let line = format!("{seconds:6.1} s  {text}");
        match &self.live {
            Some(bar) => bar.println(line),
            None => _ = writeln!(std::io::stderr(), "{line}"),
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.live {
            bar.finish_and_clear();
        }
    }
}
