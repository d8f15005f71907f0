//! The steps in which a run signals its server.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use rustix::process::Signal;

use super::{Run, STALL_TIMEOUT};
use crate::probe::Probe;
use crate::tally::Count;
use crate::{clock, host};

/// How often the old process's memory is read during an upgrade, since its peak cannot be read once it has ended.
const MEASURE_EVERY: Duration = Duration::from_millis(10);

/// What one upgrade took.
pub struct Upgraded {
    /// From the signal until the old process had ended.
    pub time: Duration,
    pub pause: Duration,
    /// The old process's peak and the new one's, added up.
    pub resident_bytes: u64,
    /// The most that the kernel's memory grew by.
    pub kernel_bytes: u64,
}

impl Run<'_> {
    /// Sends SIGTERM, and returns how long the server took to exit. Any status but 0 fails the run.
    pub fn drain_server(&mut self) -> Result<Duration> {
        self.phase("draining the server");
        let began = clock::now();
        self.server.signal(Signal::TERM)?;
        let status = loop {
            let polled = self.sleep_and_poll(self.poll_every);
            // The poll fails once the server has ended, which is expected here.
            match self.server.exit_status() {
                Some(status) => break status,
                None => polled?,
            }
            if clock::now() > began + self.setup.timeout {
                bail!("the server did not stop; raise --timeout, or lower --spread");
            }
        };
        // The restart begins a new log.
        for text in self.server.logged_warnings() {
            self.report.note(format!("The server logged, before its restart: {text}"));
        }
        if status.success() {
            Ok(clock::now() - began)
        } else {
            Err(anyhow!("the drain ended with {status}"))
        }
    }

    /// Starts a server that has exited, on the same port and data.
    pub fn restart_server(&mut self) -> Result<()> {
        self.phase("restarting the server");
        if let Some(why) = self.server.crash()? {
            self.report.note(format!("The restart took several tries: {why}"));
        }
        self.probe = self.server.pid.map(Probe::attach).transpose()?;
        Ok(())
    }

    /// Sends SIGUSR2, and waits until a new process is the server.
    pub fn upgrade_server(&mut self) -> Result<Upgraded> {
        self.phase("upgrading the server");
        let high_water = |probe: &Option<Probe>| probe.as_ref().map_or(0, Probe::high_water_bytes);
        if let Some(probe) = &self.probe {
            probe.reset_high_water();
        }
        let (log, began, kernel_before) = (self.server.log(), clock::now(), host::kernel_bytes());
        let (mut old_bytes, mut kernel_peak) = (high_water(&self.probe), kernel_before);
        self.server.begin_upgrade()?;
        let handover = loop {
            old_bytes = old_bytes.max(high_water(&self.probe));
            kernel_peak = kernel_peak.max(host::kernel_bytes());
            let polled = self.poll_if_due(began);
            // The poll fails once the old process has ended, which is expected here.
            match self.server.finish_upgrade(&log)? {
                Some(handover) => break handover,
                None => polled?,
            }
            std::thread::sleep(MEASURE_EVERY);
        };
        self.probe = self.server.pid.map(Probe::attach).transpose()?;
        let resident_bytes = old_bytes + high_water(&self.probe);
        self.peak_bytes = self.peak_bytes.max(resident_bytes);
        Ok(Upgraded {
            time: clock::now() - began,
            pause: handover.pause,
            resident_bytes,
            kernel_bytes: kernel_peak - kernel_before,
        })
    }

    /// Changes the certificate so many `times`, each followed by a `pause`. Returns the longest that one took to
    /// reach new connections.
    pub fn renew_certificates(&mut self, times: u32, pause: Duration) -> Result<Duration> {
        self.phase("changing the certificate");
        let (authority, mut longest) = (self.server.authority()?, Duration::ZERO);
        for _ in 0..times {
            let (certificate, began) = (self.server.renew(&authority)?, clock::now());
            while !self.server.serves(&certificate, &authority)? {
                if clock::now() > began + STALL_TIMEOUT {
                    bail!("new connections still get the old certificate; see the server's log");
                }
                self.sleep_and_poll(self.poll_every)?;
            }
            longest = longest.max(clock::now() - began);
            self.hold(pause)?;
        }
        Ok(longest)
    }

    pub fn kill_node(&mut self) {
        self.phase("killing a node");
        self.server.kill_node();
    }

    pub fn crash_server(&mut self) -> Result<()> {
        self.phase("killing and restarting the server");
        if let Some(why) = self.server.crash()? {
            self.report.note(format!("The restart took several tries: {why}"));
        }
        self.probe = self.server.pid.map(Probe::attach).transpose()?;
        // A device that has yet to notice still counts as signed in.
        let (devices, dropped) = (u64::from(self.setup.devices), self.status.counts[Count::Dropped]);
        self.until_none("signed in again", |status| {
            let unaware = devices.saturating_sub(status.counts[Count::Dropped] - dropped);
            devices - status.signed_in + unaware
        })
    }
}
