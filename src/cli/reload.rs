//! The settings and certificates of a command that runs until it is stopped, and their reloading on SIGHUP.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use signal_hook::consts::SIGHUP;
use signal_hook::iterator::Signals;

use super::printable;
use crate::config::{Daemon, Reread, Settings, Source};
use crate::counters::Totals;
use crate::server::preflight::{self, Findings};
use crate::wire::tls::Certificate;

pub struct Reloader {
    daemon: Daemon,
    source: Source,
    certificate: Arc<Certificate>,
    expiries: Family<[(&'static str, String); 1], Gauge>,
    /// Held back until the ports are open, so that a start that fails prints its error alone.
    first_warnings: Vec<String>,
    is_asked: Arc<AtomicBool>,
    applied: Counter,
    refused: Counter,
}

impl Reloader {
    /// Reads the settings. A SIGHUP from here on kills nothing, and is heeded once the start is over.
    pub fn begin(daemon: Daemon, file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self, String> {
        let is_asked = Arc::<AtomicBool>::default();
        signal_hook::flag::register(SIGHUP, is_asked.clone()).map_err(uncaught)?;
        let source = Source::read(file, flags)?;
        let (certificate, expiries, first_warnings, applied, refused) = Default::default();
        Ok(Self { daemon, source, certificate, expiries, first_warnings, is_asked, applied, refused })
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
        self.expiries.clear();
        for (setting, expiry) in expiries {
            self.expiries.get_or_create(&[("setting", setting.clone())]).set(*expiry);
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

    /// Logs the start's warnings, and adds its metrics to `totals`.
    pub fn report(&mut self, totals: &Totals) {
        warn(&self.first_warnings);
        let help = "When each certificate that is in use expires, by its setting";
        totals.registry().register("rouse_certificate_expiry_timestamp_seconds", help, self.expiries.clone());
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
        let reloaded = self.source.reread().and_then(|Reread { settings, stuck }| {
            let findings = preflight::read_certificates(self.daemon, &settings)?;
            apply(settings)?;
            Ok((findings, stuck))
        });
        match reloaded {
            Ok((findings, stuck)) => {
                self.install(&findings);
                warn(&findings.warnings);
                self.applied.inc();
                if !stuck.is_empty() {
                    let cure =
                        if self.daemon == Daemon::Serve { "an upgrade or a restart" } else { "a restart" };
                    tracing::warn!("these changes need {cure}: {}", printable(&stuck.join(", ")));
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

fn warn(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{}", printable(warning));
    }
}

fn uncaught(error: std::io::Error) -> String {
    format!("cannot catch SIGHUP: {error}")
}
