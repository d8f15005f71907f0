//! A connection's state, as plain data. Nothing here reaches a socket, the store or another connection.
//!
//! A [`Connection`] is the 64-byte slot that is always there. Its [`Work`] exists only while it is not idle, and has
//! one struct for each part of the shard that acts on connections.

mod channel;
mod client_address;
mod device;
mod http;
mod phase;
mod slot;
mod timer_state;
mod transport;
mod work;

pub use client_address::{AddressState, ClientAddress, ClientAddresses};
pub use device::WaitReason;
pub use http::{Exchange, ExchangeState};
pub use phase::{CloseStage, HttpStage, Phase, Session, Unauthenticated};
pub use slot::{Connection, ConnectionId, ReadState};
pub use timer_state::TimerState;
pub use work::Work;
