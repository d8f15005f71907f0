//! The sockets of the Channel Service's links. A node dials, a relay listens, and both then pump lines.

mod courier;
mod dial;
mod listen;
mod pump;

pub use dial::Uplinks;
pub use listen::Listeners;
