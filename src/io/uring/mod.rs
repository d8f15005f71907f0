//! The io_uring driver. One system call a pass submits every operation and collects every completion.
//!
//! An idle socket waits on a one-shot poll, which costs the kernel a third of an armed receive and, unlike a
//! multishot poll, ends without being cancelled.

mod accepts;
mod buffer_ring;
mod copies;
mod driver;
mod peer_address;
mod probe;
mod resets;
mod ring;
mod sends;
mod setup;

pub use driver::Uring;
pub use probe::choose_descriptors;
pub use ring::Descriptors;
pub use setup::{create_drivers, locked_bytes, table_size};
