//! Finds out whether this kernel's direct descriptors are safe for a server whose sockets idle.
//!
//! Before Linux 6.13 a ring frees its closed descriptors in order, each only after every older request on any
//! direct descriptor has ended. One idle device's poll would keep every socket that is closed after it, with
//! its memory and its FIN. Vendors backport, so the kernel is tried and its version is not read.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use io_uring::types::{Fixed, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};

use super::ring::Descriptors;
use crate::config::IoBackend;

/// What the probe's ring counts against `RLIMIT_MEMLOCK`, for a moment after it is closed too.
pub const LOCKED_PAGES: usize = 2;

/// How long the probe waits. A sound kernel has freed the socket by the time the submission returns, so a
/// busy host cannot make it late. This is only for a future kernel that frees it in the background.
const GRACE: Duration = Duration::from_millis(100);

/// The descriptors that the setting `io` gives on this kernel, and a warning if they are not those that it asks for.
pub fn choose_descriptors(setting: IoBackend) -> (Descriptors, Option<String>) {
    if setting == IoBackend::UringFd {
        return (Descriptors::Ordinary, None);
    }
    match check_direct_descriptors() {
        Ok(()) => (Descriptors::Direct, None),
        Err(cause) => {
            let outcome = "the shards use ordinary descriptors, and share one limit on open files";
            (Descriptors::Ordinary, Some(format!("{cause}; {outcome}")))
        }
    }
}

/// Why direct descriptors cannot be used.
#[derive(Debug, thiserror::Error)]
enum ProbeError {
    #[error("this kernel is slow to free io_uring's direct descriptors, as Linux is before 6.13")]
    SlowToFree,
    #[error("cannot try io_uring's direct descriptors: {0}")]
    Io(#[from] io::Error),
}

fn check_direct_descriptors() -> Result<(), ProbeError> {
    // A ring that is torn down interrupts the threads that used it, so the probe has a thread of its own.
    let thread = std::thread::Builder::new().spawn(frees_closed_socket)?;
    let is_freed = thread.join().unwrap_or_else(|_| Err(io::Error::other("the probe panicked")))?;
    if is_freed { Ok(()) } else { Err(ProbeError::SlowToFree) }
}

/// Polls one end of a connection and then closes the other. The poll ends only if that end is really freed.
fn frees_closed_socket() -> io::Result<bool> {
    let mut ring = IoUring::new(2)?;
    let (polled, closed) = UnixStream::pair()?;
    ring.submitter().register_files(&[polled.as_raw_fd(), closed.as_raw_fd()])?;
    drop((polled, closed));

    let poll = opcode::PollAdd::new(Fixed(0), libc::POLLIN as u32).build();
    let close = opcode::Close::new(Fixed(1)).build().flags(squeue::Flags::SKIP_SUCCESS);
    // SAFETY: neither entry points at any memory.
    unsafe { ring.submission().push_multiple(&[poll, close]) }.map_err(io::Error::other)?;
    ring.submit()?;

    let grace = Timespec::from(GRACE);
    if let Err(error) = ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&grace))
        && !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR))
    {
        return Err(error);
    }
    match ring.completion().next().map(|completion| completion.result()) {
        None => Ok(false),
        Some(0..) => Ok(true),
        Some(error) => Err(io::Error::from_raw_os_error(-error)),
    }
}
