//! Sockets behind one interface, [`Driver`], on io_uring or epoll. The crate's only `unsafe` is in this folder.

#![allow(unsafe_code)]

mod driver;
pub mod epoll;
mod event;
mod handover;
mod handover_ring;
pub mod host;
mod listener;
mod poller;
#[cfg(test)]
pub mod simulated;
pub mod uring;
mod uring_sys;
mod waker;

pub use driver::{Driver, DriverError};
pub use event::{Event, Received, Socket, Token, Transfer};
pub use handover::{Handover, InFlight, Inherited, SocketLocation};
pub use handover_ring::{HandoverRing, HandoverRingName};
pub use listener::{BACKLOG, bind_beside, bind_shared, set_send_timeout};
pub use poller::Poller;
pub use waker::Waker;
