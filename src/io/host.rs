//! What the process asks of its host: descriptors, cores, and memory.

use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, disable_transparent_huge_pages, sched_getaffinity, sched_setaffinity};

use crate::config::Settings;
use crate::model::Layout;

/// Descriptors for the store and the links, and for each shard with its part of a thread's journal and checkpoints.
const FILES_SET_ASIDE: usize = 320;
const FILES_EACH_SHARD: usize = 10;

/// The most sockets that are kept in the process's table, whatever its limit.
const SHARED_SOCKETS_MAX: usize = 1 << 24;

/// How many descriptors the server keeps for what is not a connection.
pub fn own_files(shards: usize) -> usize {
    FILES_SET_ASIDE + FILES_EACH_SHARD * shards
}

/// How many sockets all shards hold together in the process's table, under its one limit on `open_files`.
pub fn shared_table_size(open_files: usize, shards: usize) -> usize {
    (open_files - own_files(shards).min(open_files / 2)).min(SHARED_SOCKETS_MAX)
}

/// Raises the limit on open files as far as the host allows, and returns it.
pub fn raise_open_files() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// The numbers of shards and threads that the settings give on this host.
pub fn layout(settings: &Settings) -> Layout {
    // Read once, so that everything is sized for the same number.
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    let threads = if settings.threads == 0 { *CORES } else { settings.threads.into() };
    Layout::new(if settings.shards == 0 { threads } else { settings.shards.into() }, threads)
}

/// How many cores the calling thread may run on. A CPU quota does not lower this, as it does the thread count.
pub fn allowed_cores() -> Option<usize> {
    sched_getaffinity(None).ok().map(|allowed| allowed.count() as usize)
}

/// Pins the calling thread to the `index`th of the cores that it may use, wrapping around.
pub fn pin_thread(index: usize) {
    let Ok(allowed) = sched_getaffinity(None) else { return };
    if let Some(core) = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).cycle().nth(index) {
        let mut only = CpuSet::new();
        only.set(core);
        _ = sched_setaffinity(None, &only);
    }
}

pub fn page_bytes() -> usize {
    // SAFETY: sysconf has no preconditions, and cannot fail for this name.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Where huge pages are on for all, as on Debian, each thread's first small allocation would take 2 MiB.
/// mimalloc's `no_thp` only stops it from asking for them.
extern "C" fn refuse_huge_pages() {
    _ = disable_transparent_huge_pages(true);
}

/// `main` is too late, since the allocator has touched its first page by then. Constructors run in the order of
/// their sections' numbers, and mimalloc's comes at 101 or later.
// SAFETY: the function makes one system call, and needs nothing of Rust's runtime.
#[unsafe(link_section = ".init_array.00100")]
#[used]
static BEFORE_MAIN: extern "C" fn() = refuse_huge_pages;

/// Has the allocator hand a page back to the system as soon as all of it is free. Otherwise it reuses such
/// pages while they are still resident, and one small long-lived object then keeps a whole page resident.
/// Call it before any thread is started.
pub fn prepare_process() {
    /// `mi_option_purge_delay`, which the bindings do not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: the option is a plain number, and no other thread is there to read it meanwhile.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 0) }
}

/// Gives the calling thread's free memory back to the system. The allocator looks for it only while
/// it is being called, so a thread that goes idle after a burst would keep the burst's memory.
pub fn trim_memory() {
    // SAFETY: mi_collect has no preconditions, and touches only blocks that are free.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
