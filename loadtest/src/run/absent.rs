//! The steps of scenarios whose devices are stored, and mostly away.

use std::time::Duration;

use anyhow::Result;
use rouse_loadtest::disk::SlowDisk;
use tempfile::TempDir;

use super::Run;
use crate::clock;
use crate::control::Command;
use crate::probe::Probe;
use crate::server::write_error;

/// The store moves recent changes from memory into its tables after a round of half a second with no writes.
const FLUSHED_AFTER: Duration = Duration::from_millis(1500);

pub struct StartUp {
    /// Until the server was listening.
    pub time: Duration,
    pub read_bytes: u64,
    /// The bytes read until it was idle, those in the background too.
    pub read_bytes_until_idle: u64,
    /// Reads of tables until it was idle. Most bytes read are of journals, and would hide a scan of the records.
    pub table_reads: u64,
}

impl Run<'_> {
    /// Has every device subscribe, and leave.
    pub fn store_devices(&mut self) -> Result<()> {
        self.issue_codes_if_named()?;
        self.phase("storing the devices");
        self.command(Command::JoinIfNeeded)?;
        self.until_none("subscribed", |status| status.joining)
    }

    /// Has the devices that are owed mail return for it. What does not arrive is lost, and fails the run.
    pub fn collect_mail(&mut self) -> Result<()> {
        self.phase("collecting all accepted mail");
        self.command(Command::JoinIfNeeded)?;
        self.until_delivered()
    }

    /// Stops the server gently and starts it again, so that it has no device in memory. Waits until it is idle.
    pub fn restart_cold(&mut self) -> Result<()> {
        self.drain_server()?;
        self.restart_server()?;
        self.until_flushed()
    }

    /// Restarts the server with its reads counted. Counting costs it CPU until its next restart.
    pub fn measure_start_up(&mut self) -> Result<StartUp> {
        let folder = TempDir::with_prefix_in("rouse-loadtest-", &self.setup.data_dir).map_err(write_error)?;
        let disk = SlowDisk::new(folder.path()).map_err(write_error)?;
        self.drain_server()?;
        self.server.set_environment(disk.env());
        let began = clock::now();
        self.restart_server()?;
        let (time, read_bytes) = (clock::now() - began, self.read_bytes());
        self.server.set_environment(self.setup.environment.clone());
        self.until_flushed()?;
        Ok(StartUp {
            time,
            read_bytes,
            read_bytes_until_idle: self.read_bytes(),
            table_reads: disk.counts().reads,
        })
    }

    /// Waits until the store has written its recent changes to its tables, and is idle.
    pub fn until_flushed(&mut self) -> Result<()> {
        self.hold(FLUSHED_AFTER)?;
        self.until_quiet()
    }

    /// Returns the server's resident bytes, and counts [`Self::resident_peak_bytes`] from them.
    pub fn reset_resident_peak(&self) -> u64 {
        if let Some(probe) = &self.probe {
            probe.reset_high_water();
        }
        self.measure(Probe::resident_bytes_roughly)
    }

    pub fn resident_peak_bytes(&self) -> u64 {
        self.measure(Probe::high_water_bytes)
    }

    pub fn read_bytes(&self) -> u64 {
        self.measure(Probe::read_bytes)
    }

    /// What fjall's threads have spent on flushes and compactions.
    pub fn compaction_cpu(&self) -> Duration {
        self.probe.as_ref().map_or(Duration::ZERO, |probe| probe.cpu_of_threads("fjall:worker"))
    }

    pub fn stored_bytes(&self) -> u64 {
        self.server.stored_bytes()
    }

    /// These steps need the run's own server, which always has a probe.
    fn measure(&self, figure: fn(&Probe) -> u64) -> u64 {
        self.probe.as_ref().map_or(0, figure)
    }
}
