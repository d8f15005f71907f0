//! A library for `LD_PRELOAD` that sets one process's calendar wrong, and leaves its monotonic clocks alone.
//!
//! `CALENDAR_ERROR` names a symbolic link, whose target is the seconds to add. A link is replaced in one step,
//! and is read with no allocation, which matters since allocators read the clock too.

use std::ffi::{c_char, c_int, c_long, c_void};

const CLOCK_REALTIME: c_int = 0;
const CLOCK_REALTIME_COARSE: c_int = 5;

#[cfg(target_arch = "x86_64")]
const SYS_CLOCK_GETTIME: c_long = 228;
#[cfg(not(target_arch = "x86_64"))]
const SYS_CLOCK_GETTIME: c_long = 113;

unsafe extern "C" {
    fn getenv(name: *const c_char) -> *const c_char;
    fn readlink(path: *const c_char, target: *mut u8, size: usize) -> isize;
    fn syscall(number: c_long, ...) -> c_long;
}

fn error_seconds() -> Option<i64> {
    let mut target = [0; 24];
    // SAFETY: both names end in a NUL, and the size is the buffer's.
    let size = unsafe {
        let path = getenv(c"CALENDAR_ERROR".as_ptr());
        if path.is_null() { -1 } else { readlink(path, target.as_mut_ptr(), target.len()) }
    };
    str::from_utf8(&target[..usize::try_from(size).ok()?]).ok()?.parse().ok()
}

#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: c_int, time: &mut [i64; 2]) -> c_int {
    // SAFETY: the kernel writes one timespec, which is two of these numbers.
    let status = unsafe { syscall(SYS_CLOCK_GETTIME, c_long::from(clock), time.as_mut_ptr()) };
    if matches!(clock, CLOCK_REALTIME | CLOCK_REALTIME_COARSE) {
        time[0] += error_seconds().unwrap_or(0);
    }
    status as c_int
}

#[unsafe(no_mangle)]
extern "C" fn gettimeofday(time: &mut [i64; 2], _zone: *mut c_void) -> c_int {
    let status = clock_gettime(CLOCK_REALTIME, time);
    time[1] /= 1000;
    status
}
