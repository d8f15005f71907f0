//! SIGHUP, for the commands that run until they are stopped.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use signal_hook::consts::SIGHUP;
use signal_hook::iterator::Signals;

use super::printable;
use crate::config::{Reread, Settings, Source};
use crate::counters::Totals;

pub struct Reloader {
    source: Source,
    is_asked: Arc<AtomicBool>,
    applied: Counter,
    refused: Counter,
}

impl Reloader {
    /// Reads the settings. A SIGHUP from here on kills nothing, and is heeded once the start is over.
    pub fn begin(file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self, String> {
        let is_asked = Arc::<AtomicBool>::default();
        signal_hook::flag::register(SIGHUP, is_asked.clone()).map_err(uncaught)?;
        let (applied, refused) = Default::default();
        Ok(Self { source: Source::read(file, flags)?, is_asked, applied, refused })
    }

    /// As they were at the start.
    pub fn settings(&self) -> Settings {
        self.source.settings().clone()
    }

    pub fn count_in(&mut self, totals: &Totals) {
        let family = Family::<_, Counter>::default();
        [self.applied, self.refused] =
            ["applied", "refused"].map(|outcome| family.get_or_create_owned(&[("outcome", outcome)]));
        totals.registry().register("rouse_reloads", "Reloads of the settings, by outcome", family);
    }

    /// Reloads if it has been asked to. `apply` must change nothing if it fails.
    pub fn heed(&self, apply: impl FnOnce(Settings) -> Result<(), String>) {
        if !self.is_asked.swap(false, Ordering::SeqCst) {
            return;
        }
        match self.source.reread().and_then(|Reread { settings, stuck }| apply(settings).map(|()| stuck)) {
            Ok(stuck) => {
                self.applied.inc();
                if !stuck.is_empty() {
                    tracing::warn!("these changes need a restart: {}", printable(&stuck.join(", ")));
                }
                tracing::info!("reloaded");
            }
            Err(cause) => {
                self.refused.inc();
                tracing::error!("not reloaded, so nothing has changed: {}", printable(&cause));
            }
        }
    }

    /// Heeds each SIGHUP until one of `signals` comes, and returns that. SIGHUP is then among them.
    pub fn heed_until(
        &self,
        signals: &mut Signals,
        apply: impl Fn(Settings) -> Result<(), String>,
    ) -> Result<i32, String> {
        // Handlers run in the order that they were added, so the flag is set before the wait ends.
        signals.add_signal(SIGHUP).map_err(uncaught)?;
        let mut stop = signals.pending().find(|signal| *signal != SIGHUP);
        loop {
            if let Some(signal) = stop {
                return Ok(signal);
            }
            self.heed(&apply);
            stop = signals.wait().find(|signal| *signal != SIGHUP);
        }
    }
}

fn uncaught(error: std::io::Error) -> String {
    format!("cannot catch SIGHUP: {error}")
}
