//! The steps that wait for the server to settle, and measure its memory.

use std::time::Duration;

use anyhow::Result;

use super::{Run, STALL_TIMEOUT};
use crate::probe::Probe;
use crate::report::Value;
use crate::{clock, host};

/// Long enough for a server to flush, and to give back what it used. Few devices leave it less to do.
const SETTLE_MAX: Duration = Duration::from_secs(5);
const SETTLE_MIN: Duration = Duration::from_millis(200);
const SETTLE_EACH_DEVICE: Duration = Duration::from_micros(500);

impl Run<'_> {
    /// Signs every device in, and reports the server's memory before and after. Returns its resident bytes after.
    pub fn join_and_measure_memory(&mut self) -> Result<Option<u64>> {
        self.measure_memory_around(Self::join)
    }

    /// Reports the server's memory before and after `join` signs the devices in. Returns its resident bytes after.
    pub fn measure_memory_around(&mut self, join: fn(&mut Self) -> Result<()>) -> Result<Option<u64>> {
        let (empty, kernel_empty) = (self.settled_memory()?, host::kernel_bytes());
        join(self)?;
        let (settled, kernel) = (self.settled_memory()?, host::kernel_bytes());
        let Some((empty, settled)) = empty.zip(settled) else { return Ok(None) };
        let devices = f64::from(self.setup.devices);
        let each = |after: u64, before: u64| Value::Bytes((after as f64 - before as f64) / devices);
        self.report.add("resident_empty", "Resident, empty", Value::Bytes(empty as f64));
        self.report.add("resident_settled", "Resident, with the devices", Value::Bytes(settled as f64));
        self.report.add("user_per_device", "Growth a device", each(settled, empty));
        self.report.add("kernel_per_connection", "Kernel memory a connection", each(kernel, kernel_empty));
        self.report
            .note("Kernel memory is the whole host's growth, so it covers both ends of each connection.");
        Ok(Some(settled))
    }

    /// Lets the server settle, and returns its resident bytes if it can be measured.
    pub fn settled_memory(&mut self) -> Result<Option<u64>> {
        if self.probe.is_some() {
            self.phase("letting the server settle");
            self.hold((SETTLE_EACH_DEVICE * self.setup.devices).clamp(SETTLE_MIN, SETTLE_MAX))?;
        }
        self.find_server_processes();
        Ok(self.probe.as_ref().map(Probe::resident_bytes))
    }

    /// The most that has been seen resident since this was last asked.
    pub fn take_peak_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.peak_bytes)
    }

    /// Waits for the work that the server does after its last answer, such as clearing acknowledged mail.
    pub fn until_quiet(&mut self) -> Result<()> {
        const QUIET_CORES: f64 = 0.1;
        let deadline = clock::now() + STALL_TIMEOUT;
        loop {
            let start = self.totals();
            self.sleep_and_poll(SETTLE_MIN)?;
            if self.since(start).cores().is_none_or(|cores| cores < QUIET_CORES) || clock::now() > deadline {
                return Ok(());
            }
        }
    }
}
