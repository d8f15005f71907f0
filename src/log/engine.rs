//! Passes on the warnings and errors of fjall and lsm-tree, which use the `log` crate. They are the only account of
//! why a flush or a compaction has failed.

use std::collections::BTreeMap;

use log::{Level, LevelFilter, Metadata, Record};
use parking_lot::Mutex;

use super::LogThrottle;

const CRATES: [&str; 3] = ["fjall", "lsm_tree", "sfa"];

/// A message is cut at any of these, which start a key or a value in those crates' `Debug` output.
const RECORD_MARKS: [&str; 5] = ["key:", "Slice", "InternalValue", "KeyRange", "["];

static BRIDGE: Bridge = Bridge { sites: Mutex::new(BTreeMap::new()), held: Mutex::new(Some(Vec::new())) };

struct Bridge {
    /// A throttle for each module and line, so that a storm of failed reads does not hide a failed compaction.
    sites: Mutex<BTreeMap<(String, Option<u32>), LogThrottle>>,
    /// The lines that are held back until the server has started, and `None` after that.
    held: Mutex<Option<Vec<(Level, String)>>>,
}

pub fn capture() {
    if log::set_logger(&BRIDGE).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
}

/// Call this once the server has started. Until then the engine's lines are held back, so that a failed start
/// prints only its one-line error.
pub fn release_engine_lines() {
    let held = BRIDGE.held.lock().take();
    for (level, text) in held.unwrap_or_default() {
        write(level, &text);
    }
}

impl log::Log for Bridge {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= Level::Warn
            && metadata.target().split("::").next().is_some_and(|name| CRATES.contains(&name))
    }

    fn log(&self, record: &Record) {
        let site = || (record.target().to_owned(), record.line());
        if !self.enabled(record.metadata()) || !self.sites.lock().entry(site()).or_default().is_due() {
            return;
        }
        let text = record.args().to_string();
        // Maintenance expects a compaction of its own to be declined while one of fjall's runs.
        if text.contains("contained hidden tables") {
            return;
        }
        match &mut *self.held.lock() {
            Some(held) => held.push((record.level(), text)),
            None => write(record.level(), &text),
        }
    }

    fn flush(&self) {}
}

fn write(level: Level, text: &str) {
    match level {
        Level::Error => tracing::error!("storage engine: {}", without_records(text)),
        _ => tracing::warn!("storage engine: {}", without_records(text)),
    }
}

fn without_records(text: &str) -> &str {
    let first_mark = RECORD_MARKS.iter().filter_map(|mark| text.find(mark)).min();
    text[..first_mark.unwrap_or(text.len())].trim_end()
}

#[cfg(test)]
mod tests {
    use lsm_tree::{InternalValue, ValueType};

    use super::*;

    #[test]
    fn a_key_or_a_value_is_cut_from_a_message() {
        let item = InternalValue::from_components("private", "secret", 7, ValueType::Value);
        for record in [format!("{item:?}"), format!("{:?}", item.key.user_key), format!("{:?}", item.value)] {
            assert_eq!(without_records(&format!("Failed to read {record}: Io")), "Failed to read");
        }
        let plain = "Flush error: Io(Os { code: 28, kind: StorageFull })";
        assert_eq!(without_records(plain), plain);
    }
}
