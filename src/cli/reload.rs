//! The settings and certificates of a command that runs until it is stopped, and their reloading on SIGHUP.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::SIGHUP;
use signal_hook::iterator::Signals;

use super::printable;
use crate::config::{Daemon, Reread, Settings, Source};
use crate::metrics::{Metrics, Reload};
use crate::server::preflight::{self, Findings};
use crate::wire::tls::Certificate;

pub struct Reloader {
    daemon: Daemon,
    source: Source,
    certificate: Arc<Certificate>,
    metrics: Arc<Metrics>,
    /// Held back until the ports are open, so that a start that fails prints its error alone.
    first_warnings: Vec<String>,
    is_asked: Arc<AtomicBool>,
}

impl Reloader {
    /// Reads the settings. A SIGHUP from here on kills nothing, and is heeded once the start is over.
    pub fn begin(daemon: Daemon, file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self, String> {
        let is_asked = Arc::<AtomicBool>::default();
        signal_hook::flag::register(SIGHUP, is_asked.clone()).map_err(uncaught)?;
        let source = Source::read(file, flags)?;
        let (certificate, metrics, first_warnings) = Default::default();
        Ok(Self { daemon, source, certificate, metrics, first_warnings, is_asked })
    }

    /// Checks all that needs no port or store, and reads the certificates.
    pub fn prepare(&mut self) -> Result<(), String> {
        let findings = preflight::check(self.daemon, self.source.settings())?;
        self.install(&findings);
        self.first_warnings = findings.warnings;
        Ok(())
    }

    fn install(&self, Findings { served, expiries, .. }: &Findings) {
        if let Some(identity) = served {
            self.certificate.replace(identity);
        }
        self.metrics.certificate_expiries.clear();
        for (setting, expiry) in expiries {
            self.metrics.certificate_expiries.series([setting]).set(usize::try_from(*expiry).unwrap_or(0));
        }
    }

    /// What every listener behind TLS serves. It follows reloads.
    pub fn certificate(&self) -> Arc<Certificate> {
        self.certificate.clone()
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// As they were at the start.
    pub fn settings(&self) -> Settings {
        self.source.settings().clone()
    }

    /// The process's metrics, among which are its reloads and its certificates' expiries.
    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.metrics
    }

    pub fn log_first_warnings(&self) {
        warn(&self.first_warnings);
    }

    /// Reloads if it has been asked to. `apply` must change nothing if it fails.
    pub fn heed(&self, apply: impl FnOnce(Settings) -> Result<(), String>) {
        if !self.is_asked.swap(false, Ordering::SeqCst) {
            return;
        }
        let reloaded = self.source.reread().and_then(|Reread { settings, stuck }| {
            let findings = preflight::read_certificates(self.daemon, &settings)?;
            apply(settings)?;
            Ok((findings, stuck))
        });
        match reloaded {
            Ok((findings, stuck)) => {
                self.install(&findings);
                warn(&findings.warnings);
                self.metrics.reloads[Reload::Applied as usize].add(1);
                if !stuck.is_empty() {
                    let cure =
                        if self.daemon == Daemon::Serve { "an upgrade or a restart" } else { "a restart" };
                    tracing::warn!("these changes need {cure}: {}", printable(&stuck.join(", ")));
                }
                tracing::info!("reloaded");
            }
            Err(cause) => {
                self.metrics.reloads[Reload::Refused as usize].add(1);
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

fn warn(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{}", printable(warning));
    }
}

fn uncaught(error: std::io::Error) -> String {
    format!("cannot catch SIGHUP: {error}")
}
