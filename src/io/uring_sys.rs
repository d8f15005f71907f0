//! Details of io_uring's system calls that the driver and the handover ring both need.

use std::io;

/// `IORING_MSG_RING_CQE_SKIP`: the ring that is sent a socket gets no completion for it. Its owner is told another way.
pub const MSG_RING_CQE_SKIP: u32 = 1;

pub fn lost_completion() -> io::Error {
    io::Error::other(
        "the kernel ran out of memory and dropped an io_uring completion; give the server more memory, and \
         start it again",
    )
}

/// Turns the errors of `io_uring_enter` that only mean "try again" into a submission of nothing.
pub fn ignore_transient(error: io::Error) -> io::Result<usize> {
    match error.raw_os_error() {
        Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::ENOMEM) => Ok(0),
        Some(libc::EBADR) => Err(lost_completion()),
        _ => Err(error),
    }
}
