//! The settings and certificates of a command that runs until it is stopped, and their reloading on SIGHUP.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, anyhow};
use signal_hook::consts::SIGHUP;
use signal_hook::iterator::Signals;

use crate::config::{Daemon, Reloaded, Settings, Source};
use crate::log::printable;
use crate::metrics::{Metrics, Reload};
use crate::server::preflight::{self, Findings};
use crate::wire::tls::Certificate;

pub struct Reloader {
    daemon: Daemon,
    source: Source,
    certificate: Arc<Certificate>,
    metrics: Arc<Metrics>,
    /// Not logged until the ports are open, so that a failed start prints nothing but its error.
    startup_warnings: Vec<String>,
    /// Set by the SIGHUP handler.
    is_requested: Arc<AtomicBool>,
}

impl Reloader {
    /// Reads the settings, and keeps SIGHUP from killing the process. One that arrives during start-up is handled
    /// afterwards.
    pub fn load(daemon: Daemon, file: Option<&Path>, flags: &[(&str, String)]) -> Result<Self> {
        let is_requested = Arc::<AtomicBool>::default();
        signal_hook::flag::register(SIGHUP, is_requested.clone()).map_err(registration_error)?;
        let source = Source::read(file, flags)?;
        Ok(Self {
            daemon,
            source,
            certificate: Arc::default(),
            metrics: Arc::default(),
            startup_warnings: Vec::new(),
            is_requested,
        })
    }

    /// Makes every check that needs no port and no store, and reads the certificates.
    pub fn preflight(&mut self) -> Result<()> {
        let findings = preflight::check(self.daemon, self.source.settings())?;
        self.install(&findings);
        self.startup_warnings = findings.warnings;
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

    /// The certificate of every TLS listener. A reload replaces its contents.
    pub fn certificate(&self) -> Arc<Certificate> {
        self.certificate.clone()
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// The settings as they were at start-up.
    pub fn settings(&self) -> Settings {
        self.source.settings().clone()
    }

    /// The process's metrics, which include its reloads and its certificates' expiries.
    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.metrics
    }

    pub fn log_startup_warnings(&self) {
        warn(&self.startup_warnings);
    }

    /// Reloads if a SIGHUP has arrived. `apply` must change nothing if it fails.
    pub fn reload_if_requested(&self, apply: impl FnOnce(Settings) -> Result<()>) {
        if !self.is_requested.swap(false, Ordering::SeqCst) {
            return;
        }
        let reloaded = self.source.reload().map_err(anyhow::Error::new).and_then(
            |Reloaded { settings, needs_restart }| {
                let findings = preflight::read_certificates(self.daemon, &settings)?;
                apply(settings)?;
                Ok((findings, needs_restart))
            },
        );
        match reloaded {
            Ok((findings, needs_restart)) => {
                self.install(&findings);
                warn(&findings.warnings);
                self.metrics.reloads[Reload::Applied as usize].add(1);
                if !needs_restart.is_empty() {
                    let cure =
                        if self.daemon == Daemon::Serve { "an upgrade or a restart" } else { "a restart" };
                    tracing::warn!("these changes need {cure}: {}", printable(&needs_restart.join(", ")));
                }
                tracing::info!("reloaded");
            }
            Err(error) => {
                self.metrics.reloads[Reload::Refused as usize].add(1);
                tracing::error!("not reloaded, so nothing has changed: {}", printable(&error.to_string()));
            }
        }
    }

    /// Adds SIGHUP to `signals`, and reloads on each one until another of them arrives. Returns that signal.
    pub fn reload_until_stopped(
        &self,
        signals: &mut Signals,
        apply: impl Fn(Settings) -> Result<()>,
    ) -> Result<i32> {
        // Handlers run in the order in which they were added, so the flag is set before the wait ends.
        signals.add_signal(SIGHUP).map_err(registration_error)?;
        let mut stop = signals.pending().find(|signal| *signal != SIGHUP);
        loop {
            if let Some(signal) = stop {
                return Ok(signal);
            }
            self.reload_if_requested(&apply);
            stop = signals.wait().find(|signal| *signal != SIGHUP);
        }
    }
}

fn warn(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{}", printable(warning));
    }
}

fn registration_error(error: std::io::Error) -> anyhow::Error {
    anyhow!("cannot catch SIGHUP: {error}")
}
