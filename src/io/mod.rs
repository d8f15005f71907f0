//! Sockets behind one interface, on io_uring or epoll. The crate's only `unsafe` is in this folder.
//!
//! The interface is shaped as io_uring is: an operation is started, and later ends in exactly one
//! [`Event`]. Only a [`Handover`] cancels any. To end a socket's operations early, shut it down and wait for them.

#![allow(unsafe_code)]

mod bell;
mod buffer_ring;
pub mod epoll;
mod handover;
pub mod host;
mod landing;
mod listener;
mod lookout;
#[cfg(test)]
pub mod simulated;
pub mod uring;

use std::io;
use std::net::{IpAddr, Shutdown, TcpListener};
use std::os::fd::{OwnedFd, RawFd};
use std::time::Duration;

pub use bell::Bell;
pub use handover::{Handover, Inherited, UnderWay, Whence};
pub use listener::{BACKLOG, bind_beside, bind_shared, set_send_timeout};
pub use lookout::Lookout;

/// The most that one receive returns.
const RECEIVE_BYTES: usize = 4096;

/// How long a listener is left alone after an accept fails for want of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A connected socket, known only to the driver that gave it out.
#[derive(Clone, Copy, Debug)]
pub struct Socket(u32);

/// The caller's name for an operation, returned in its event. The top eight bits must be clear.
pub type Token = u64;

pub enum Event {
    /// `listener` counts the calls to [`Driver::listen`] from 0.
    Accepted {
        listener: usize,
        socket: Socket,
        peer: Option<IpAddr>,
    },
    /// Ends a watch: there is input, or the socket has ended.
    Readable(Token),
    Received(Token, Received),
    /// Ends a send: all of it was taken by the kernel, or the socket has failed.
    Sent {
        token: Token,
        whole: bool,
    },
    /// Ends a send that has been cancelled.
    Unsent {
        token: Token,
        rest: Vec<u8>,
    },
    ShutDown(Token),
    /// Ends an export. `None` if the other driver has no room.
    Exported(Token, Option<Transfer>),
}

pub enum Received {
    /// The bytes are in [`Driver::received`] until the next event is taken.
    Data {
        more: bool,
    },
    Nothing,
    /// The peer will send no more.
    End,
    Failed,
}

/// A socket on its way to another driver.
pub enum Transfer {
    /// Already in the other ring's table.
    Direct(Socket),
    /// In the process's table.
    Descriptor(OwnedFd),
}

/// One shard's sockets. A socket may have one watch or receive, one send and one shutdown under way.
pub trait Driver: Handover + Send + 'static {
    /// How many sockets this driver can hold.
    fn capacity(&self) -> usize;

    /// Ties the driver to the calling thread. Comes before every call below.
    fn start(&mut self) -> io::Result<()>;

    /// Accepts from `listener` until it is shut down. Sockets come with their peer's address if it `needs_peers`.
    fn listen(&mut self, listener: TcpListener, needs_peers: bool) -> io::Result<()>;

    /// Submits what has been started, and waits for an event, the bell or the timeout.
    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()>;

    /// The same without waiting, for a driver that shares its thread. It says how soon it must be called again
    /// even if a [`Lookout`] sees nothing: at once, if there are events to take.
    fn submit(&mut self) -> io::Result<Option<Duration>>;

    /// Whether a thread that is in use should call [`Self::submit`] at short intervals, rather than wait. That then
    /// costs no system call unless there is news.
    fn is_polled(&self) -> bool {
        false
    }

    /// What a [`Lookout`] watches.
    fn descriptor(&self) -> RawFd;

    fn next_event(&mut self) -> Option<Event>;

    fn received(&self) -> &[u8];

    /// Waits for input. It holds no buffer, so this is how a socket idles.
    fn watch(&mut self, socket: Socket, token: Token);

    /// Takes input that has arrived, without waiting for any.
    fn receive(&mut self, socket: Socket, token: Token);

    fn send(&mut self, socket: Socket, token: Token, bytes: Vec<u8>);

    fn shutdown(&mut self, socket: Socket, token: Token, how: Shutdown);

    /// Passes a socket with no operation under way to the driver of shard `to`. It must still be closed here.
    fn export(&mut self, socket: Socket, token: Token, to: usize);

    fn import(&mut self, transfer: Transfer) -> Option<Socket>;

    /// Frees a socket with no operation under way.
    fn close(&mut self, socket: Socket);

    /// Frees what a burst made it allocate.
    fn shrink(&mut self);
}
