//! The interface between a shard and its sockets.
//!
//! It is shaped as io_uring is: an operation is started, and later ends in exactly one [`Event`]. Only a [`Handover`]
//! cancels any. To end a socket's operations early, shut it down and wait for them.

use std::io;
use std::net::{Shutdown, TcpListener};
use std::os::fd::RawFd;
use std::time::Duration;

use super::event::{Event, Socket, Token, Transfer};
use super::handover::Handover;

/// The most that one receive returns.
pub(super) const RECEIVE_BYTES: usize = 4096;

/// How long a listener is left alone after an accept fails for want of descriptors or memory.
pub(super) const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Why the drivers cannot be created.
#[derive(Debug, thiserror::Error)]
pub enum DriverError {
    #[error("cannot use io_uring: {0}; most likely {cause}", cause = likely_uring_cause(.0))]
    Uring(io::Error),
    #[error("cannot use epoll: {0}; raise the limit on open files")]
    Epoll(io::Error),
}

fn likely_uring_cause(error: &io::Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "a container or kernel.io_uring_disabled blocks it"
        }
        Some(libc::EINVAL) => "it needs Linux 6.1 or later",
        Some(libc::ENOMEM) => "RLIMIT_MEMLOCK is too low for this many shards",
        _ => "the kernel refused",
    }
}

/// One shard's sockets. A socket may have one watch or receive, one send and one shutdown in flight.
pub trait Driver: Handover + Send + 'static {
    /// How many sockets this driver can hold.
    fn capacity(&self) -> usize;

    /// Ties the driver to the calling thread. Must come before every call below.
    fn start(&mut self) -> io::Result<()>;

    /// Accepts from `listener` until it is shut down. Sockets come with their peer's address if it `needs_peers`.
    fn listen(&mut self, listener: TcpListener, needs_peers: bool) -> io::Result<()>;

    /// Submits what has been started, and waits for an event, the waker or the timeout.
    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()>;

    /// Submits what has been started, without waiting, for a driver that shares its thread. Returns how soon it must
    /// be called again even if a `Poller` sees nothing: at once, if there are events to take.
    fn submit(&mut self) -> io::Result<Option<Duration>>;

    /// Whether a busy thread should call [`Self::submit`] at short intervals, rather than wait. That then
    /// costs no system call unless there are events.
    fn is_polled(&self) -> bool {
        false
    }

    /// A descriptor that becomes readable when the driver has events, for a `Poller`.
    fn descriptor(&self) -> RawFd;

    fn next_event(&mut self) -> Option<Event>;

    /// The bytes of the last event, if that was `Received::Data`.
    fn received(&self) -> &[u8];

    /// Waits for input. It holds no buffer, so this is how a socket idles.
    fn watch(&mut self, socket: Socket, token: Token);

    /// Takes input that has arrived, without waiting for any.
    fn receive(&mut self, socket: Socket, token: Token);

    /// Sends all of `bytes`, however many writes that takes.
    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>);

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown);

    /// Passes a socket with no operation in flight to the driver of shard `to`. It must still be closed here.
    fn export(&mut self, socket: Socket, token: Token, to: usize);

    /// Takes a socket that another driver has exported. `None` if it cannot, and the socket is then lost.
    fn import(&mut self, transfer: Transfer) -> Option<Socket>;

    /// Frees a socket with no operation in flight.
    fn close(&mut self, socket: Socket);

    /// Frees the spare capacity that a burst has left behind.
    fn shrink(&mut self);
}
