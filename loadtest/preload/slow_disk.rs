//! A library for `LD_PRELOAD` that slows one process's positioned reads, syncs and writes of regular files.
//!
//! `SLOW_DISK_CONTROL` names a file that holds a [`Control`]. It is mapped, so a change to it takes effect at once,
//! even on calls that are already waiting. `src/disk.rs` is the other side.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::fs::File;
use std::mem::{ManuallyDrop, transmute};
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{env, ptr, thread};

const PROT_READ_WRITE: c_int = 3;
const MAP_SHARED: c_int = 1;
const MAP_FAILED: usize = usize::MAX;
const RTLD_NEXT: *mut c_void = ptr::without_provenance_mut(usize::MAX);
const STANDARD_ERROR: c_int = 2;

const UNLIMITED: u64 = u64::MAX;

/// How soon a waiting call notices a change of its delay.
const RECHECK_EVERY: Duration = Duration::from_millis(20);

#[repr(C)]
struct Control {
    read_nanoseconds: AtomicU64,
    sync_nanoseconds: AtomicU64,
    write_bytes_per_second: AtomicU64,
    reads: AtomicU64,
    syncs: AtomicU64,
}

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn mmap(at: *mut c_void, size: usize, access: c_int, flags: c_int, fd: c_int, offset: i64)
    -> *mut c_void;
}

static CONTROL: LazyLock<Option<&'static Control>> = LazyLock::new(|| {
    let file = File::options().read(true).write(true).open(env::var_os("SLOW_DISK_CONTROL")?).ok()?;
    let size = size_of::<Control>();
    if file.metadata().ok()?.len() < size as u64 {
        return None;
    }
    // SAFETY: the kernel picks the address, so no other mapping is replaced.
    let address = unsafe { mmap(ptr::null_mut(), size, PROT_READ_WRITE, MAP_SHARED, file.as_raw_fd(), 0) };
    // SAFETY: the mapping is aligned, large enough and never removed, and any bits are valid atomics.
    (address.addr() != MAP_FAILED).then(|| unsafe { &*address.cast() })
});

/// The standard streams are left out, since a log that goes to a file is no part of the store.
fn is_on_disk(fd: c_int) -> bool {
    fd > STANDARD_ERROR && {
        // SAFETY: the caller lends the descriptor for its call, and it is not closed here.
        let file = ManuallyDrop::new(unsafe { File::from_raw_fd(fd) });
        file.metadata().is_ok_and(|metadata| metadata.is_file())
    }
}

fn delay(nanoseconds: &AtomicU64) {
    let start = Instant::now();
    while let Some(left) = Duration::from_nanos(nanoseconds.load(Relaxed)).checked_sub(start.elapsed()) {
        thread::sleep(left.min(RECHECK_EVERY));
    }
}

fn before_read(fd: c_int) {
    if let Some(control) = *CONTROL
        && is_on_disk(fd)
    {
        control.reads.fetch_add(1, Relaxed);
        delay(&control.read_nanoseconds);
    }
}

fn before_sync(fd: c_int) {
    if let Some(control) = *CONTROL
        && is_on_disk(fd)
    {
        control.syncs.fetch_add(1, Relaxed);
        delay(&control.sync_nanoseconds);
    }
}

fn before_write(fd: c_int, bytes: usize) {
    let Some(limit) = CONTROL.map(|control| &control.write_bytes_per_second) else { return };
    loop {
        let rate = limit.load(Relaxed);
        if rate == UNLIMITED || !is_on_disk(fd) {
            return;
        }
        let end = (rate > 0).then(|| queue_write(bytes, rate));
        while limit.load(Relaxed) == rate {
            match end.map_or(Some(RECHECK_EVERY), |end| end.checked_duration_since(Instant::now())) {
                Some(left) => thread::sleep(left.min(RECHECK_EVERY)),
                None => return,
            }
        }
    }
}

/// Puts a write behind those of all threads, and returns when it ends. A new rate starts a new queue.
fn queue_write(bytes: usize, rate: u64) -> Instant {
    static LAST: Mutex<Option<(u64, Instant)>> = Mutex::new(None);
    let (mut last, now) = (LAST.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
    let start = last.filter(|(last_rate, _)| *last_rate == rate).map_or(now, |(_, end)| end.max(now));
    let end = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
    *last = Some((rate, end));
    end
}

/// Defines a function that runs `$before`, and then calls the definition that it hides.
macro_rules! intercept {
    ($name:ident($($argument:ident: $kind:ty),*) -> $output:ty, $before:expr) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $kind),*) -> $output {
            type Function = unsafe extern "C" fn($($kind),*) -> $output;
            static HIDDEN: LazyLock<Function> = LazyLock::new(|| {
                let name = CStr::from_bytes_until_nul(concat!(stringify!($name), "\0").as_bytes());
                // SAFETY: the name ends in a NUL, and the C library defines it with this signature.
                unsafe { transmute::<*mut c_void, Function>(dlsym(RTLD_NEXT, name.unwrap().as_ptr())) }
            });
            $before;
            // SAFETY: these are the caller's own arguments to the same function.
            unsafe { HIDDEN($($argument),*) }
        }
    };
}

intercept!(pread64(fd: c_int, buffer: *mut c_void, size: usize, offset: i64) -> isize, before_read(fd));
intercept!(fsync(fd: c_int) -> c_int, before_sync(fd));
intercept!(fdatasync(fd: c_int) -> c_int, before_sync(fd));
intercept!(write(fd: c_int, bytes: *const c_void, size: usize) -> isize, before_write(fd, size));
intercept!(pwrite64(fd: c_int, bytes: *const c_void, size: usize, offset: i64) -> isize, before_write(fd, size));
