//! Keeps a run from using up the host's memory.

use anyhow::{Result, anyhow, bail};

use crate::host;
use crate::options::Setup;
use crate::report::Value;

/// What a run leaves for everything else.
const RESERVE_BYTES: u64 = 2 << 30;

/// Estimates for one connection. The kernel's is for one end: its socket, file, port and epoll or ring entry.
const KERNEL_BYTES: u64 = 4_600;
const WORKER_BYTES: u64 = 300;
const SERVER_BYTES: u64 = 200;
const WORKER_TLS_BYTES: u64 = 500;
const SERVER_TLS_BYTES: u64 = 300;
/// A whole rustls session: with `tls.compact` off, or in a `--server` or `--target`, which may be of any release.
const SERVER_RUSTLS_BYTES: u64 = 4_400;

const EACH_WORKER_BYTES: u64 = 4 << 20;
const EMPTY_SERVER_BYTES: u64 = 128 << 20;

pub struct Budget {
    /// What the kernel called reclaimable before the run.
    reclaimable_bytes: u64,
}

impl Budget {
    /// Refuses a run that would not leave the reserve free.
    pub fn admit(setup: &Setup, workers: u32) -> Result<Self> {
        let (needed, available) = (estimate(setup, workers), host::available_bytes(0));
        let spare = available.saturating_sub(RESERVE_BYTES);
        if needed <= spare {
            return Ok(Self { reclaimable_bytes: host::reclaimable_slab_bytes() });
        }
        let fitting = u128::from(setup.devices) * u128::from(spare) / u128::from(needed);
        Err(anyhow!(
            "{} devices need about {} of memory, and {} can be had while leaving 2 GiB free; use at most about \
         {fitting} --devices",
            setup.devices,
            Value::Bytes(needed as f64),
            Value::Bytes(spare as f64),
        ))
    }

    /// Fails if free memory has fallen below the reserve, despite the estimate.
    pub fn check(&self) -> Result<()> {
        // The kernel counts a socket's inode as available, though it cannot be freed while the socket is open.
        // That is gigabytes with millions of devices.
        let pinned = host::reclaimable_slab_bytes().saturating_sub(self.reclaimable_bytes);
        if host::available_bytes(pinned) < RESERVE_BYTES {
            bail!("stopped with under 2 GiB of memory free; use fewer --devices");
        }
        Ok(())
    }
}

fn estimate(setup: &Setup, workers: u32) -> u64 {
    let tls = u64::from(setup.uses_tls());
    let mut each = KERNEL_BYTES + WORKER_BYTES + tls * WORKER_TLS_BYTES;
    let mut fixed = u64::from(workers) * EACH_WORKER_BYTES;
    if setup.is_on_loopback() || setup.server_pid.is_some() {
        let is_compact = setup.target.is_none()
            && setup.server.is_none()
            && !setup.set.iter().any(|set| set.starts_with("tls.compact"));
        each += KERNEL_BYTES
            + SERVER_BYTES
            + tls * if is_compact { SERVER_TLS_BYTES } else { SERVER_RUSTLS_BYTES };
        fixed += EMPTY_SERVER_BYTES;
    }
    let absent = setup.devices - setup.sockets();
    u64::from(setup.sockets()) * each + u64::from(absent) * WORKER_BYTES + fixed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_of_24_gib_has_room_for_fewer_tls_devices_if_their_sessions_are_not_compact() {
        let spare = (22 << 30) - RESERVE_BYTES;
        assert!(estimate(&Setup { devices: 2_000_000, ..Setup::default() }, 105) < spare);
        let compact = Setup { devices: 1_800_000, tls: true, ..Setup::default() };
        assert!(estimate(&compact, 105) < spare);
        assert!(estimate(&Setup { set: vec!["tls.compact=false".into()], ..compact }, 105) > spare);
    }
}
