//! The sockets of the Channel Service's links. A node dials, a relay listens, and both then pump lines.

mod dial;
mod listen;
mod pump;
mod shard_bridge;

pub use dial::Uplinks;
pub use listen::Listeners;
