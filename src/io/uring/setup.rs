//! Sizes the shards' rings, and makes them.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use io_uring::{IoUring, cqueue, squeue};

use super::{Descriptors, Uring, probe};
use crate::io::{Bell, host};
use crate::model::Layout;

/// The kernel's limit on a ring's table.
const SOCKETS_MAX: usize = 1 << 20;

/// Rings count against `RLIMIT_MEMLOCK`, 8 MiB by default. All together take about half of that.
const SUBMISSIONS_IN_ALL: usize = 16_384;
const SUBMISSIONS_EACH: (usize, usize) = (32, 512);
const COMPLETIONS_PER_SUBMISSION: u32 = 8;

/// A thread with so many shards holds enough sockets to be woken all the time, so it polls their rings instead.
const POLLED_SHARDS_MIN: usize = 8;

/// How many direct descriptors each shard holds.
pub fn table_size(open_files: usize) -> usize {
    open_files.min(SOCKETS_MAX)
}

/// What the rings of this many shards, and the probe's, count against `RLIMIT_MEMLOCK`.
pub fn locked_bytes(shards: usize, page_bytes: usize) -> usize {
    let entries = submission_entries(shards) as usize;
    let submissions = entries * size_of::<squeue::Entry>();
    let completions = entries * COMPLETIONS_PER_SUBMISSION as usize * size_of::<cqueue::Entry>();
    // One more page holds the queues' heads and indices, and another the ring of buffers.
    let pages_each = submissions.div_ceil(page_bytes) + completions.div_ceil(page_bytes) + 2;
    (shards * pages_each + probe::LOCKED_PAGES) * page_bytes
}

fn submission_entries(shards: usize) -> u32 {
    1 << (SUBMISSIONS_IN_ALL / shards).clamp(SUBMISSIONS_EACH.0, SUBMISSIONS_EACH.1).ilog2()
}

/// Makes a driver for each bell. The error says what stands in the way.
pub fn drivers(
    bells: &[Bell],
    layout: Layout,
    open_files: usize,
    descriptors: Descriptors,
) -> Result<Vec<Uring>, String> {
    let entries = submission_entries(bells.len());
    let capacity = match descriptors {
        Descriptors::Direct => table_size(open_files),
        Descriptors::Ordinary => host::shared_table_size(open_files, bells.len()),
    };
    let make = |(index, bell): (usize, &Bell)| {
        let neighbours = layout.shards_of(layout.thread_of_shard(index)).len();
        let is_polled = neighbours >= POLLED_SHARDS_MIN;
        let driver =
            Uring::new(ring(entries, neighbours == 1 || is_polled)?, descriptors, capacity, bell.clone())?;
        Ok(Uring { is_polled, ..driver })
    };
    let mut drivers = bells.iter().enumerate().map(make).collect::<io::Result<Vec<_>>>().map_err(explain)?;
    let peers: Arc<[RawFd]> = drivers.iter().map(|driver| driver.ring.as_raw_fd()).collect();
    drivers.iter_mut().for_each(|driver| driver.peers = peers.clone());
    Ok(drivers)
}

fn ring(entries: u32, is_deferred: bool) -> io::Result<IoUring> {
    let mut builder = IoUring::builder();
    // Deferred completions are the cheapest, but only a wait on that very ring, or a poll, notices them at once.
    if is_deferred {
        builder.setup_defer_taskrun().setup_taskrun_flag();
    } else {
        builder.setup_coop_taskrun();
    }
    // Created disabled, because the thread that enables a ring becomes its single issuer.
    builder
        .setup_r_disabled()
        .setup_single_issuer()
        .setup_submit_all()
        .setup_cqsize(entries * COMPLETIONS_PER_SUBMISSION)
        .build(entries)
}

fn explain(error: io::Error) -> String {
    let cause = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "a container or kernel.io_uring_disabled blocks it"
        }
        Some(libc::EINVAL) => "it needs Linux 6.1 or later",
        Some(libc::ENOMEM) => "RLIMIT_MEMLOCK is too low for this many shards",
        _ => "the kernel refused",
    };
    format!("cannot use io_uring: {error}; most likely {cause}")
}
