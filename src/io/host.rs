//! What the process asks of its host: descriptors, cores, and taking memory back.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Raises the limit on open files as far as the host allows, and returns it.
pub fn raise_open_files() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// Pins the calling thread to the `index`th of the cores that it may use, counting round.
pub fn pin_thread(index: usize) {
    let Ok(allowed) = sched_getaffinity(None) else { return };
    if let Some(core) = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).cycle().nth(index) {
        let mut only = CpuSet::new();
        only.set(core);
        _ = sched_setaffinity(None, &only);
    }
}

/// Gives the calling thread's free memory back to the system. The allocator does that only while it is
/// being called, so a thread that goes idle after a burst would keep the burst's memory.
pub fn trim_memory() {
    // SAFETY: mi_collect has no preconditions, and touches only blocks that are free.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
