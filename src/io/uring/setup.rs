//! Sizes the shards' rings, and makes them.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use io_uring::{IoUring, cqueue, squeue};

use super::driver::Uring;
use super::probe;
use super::ring::Descriptors;
use crate::io::{DriverError, Waker, host};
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

/// Makes a driver for each waker.
pub fn create_drivers(
    wakers: &[Waker],
    layout: Layout,
    open_files: usize,
    descriptors: Descriptors,
) -> Result<Vec<Uring>, DriverError> {
    let entries = submission_entries(wakers.len());
    let capacity = match descriptors {
        Descriptors::Direct => table_size(open_files),
        Descriptors::Ordinary => host::shared_table_size(open_files, wakers.len()),
    };
    let make = |(index, waker): (usize, &Waker)| {
        let shards_on_thread = layout.shards_of(layout.thread_of_shard(index)).len();
        let is_polled = shards_on_thread >= POLLED_SHARDS_MIN;
        let ring = build_ring(entries, shards_on_thread == 1 || is_polled)?;
        Uring::new(ring, descriptors, capacity, waker.clone(), is_polled)
    };
    let mut drivers =
        wakers.iter().enumerate().map(make).collect::<io::Result<Vec<_>>>().map_err(DriverError::Uring)?;
    let shard_rings: Arc<[RawFd]> = drivers.iter().map(|driver| driver.ring.descriptor()).collect();
    for driver in &mut drivers {
        driver.shard_rings = shard_rings.clone();
    }
    Ok(drivers)
}

fn build_ring(entries: u32, is_deferred: bool) -> io::Result<IoUring> {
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
