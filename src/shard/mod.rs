//! A shard: sockets, timers and buffers that belong to one thread, which takes no lock and waits for nothing.
//!
//! Start with `event_loop`. The modules form layers, and each uses only those listed before it:
//!
//! | Layer | Modules |
//! |---|---|
//! | Plain state | `state`: a connection's slot, and the work that hangs from it |
//! | Between threads | `handover`, `inbox`, `router`, `rate_limit`, `node`, `store_queue` |
//! | What every part needs | `context`, `lifecycle`, `census`, `table` |
//! | The parts of a connection | `device`, `http`, `channel` |
//! | Choosing the part, by phase | `dispatch`, `timers`, `transport`, `budget` |
//! | The loop | `event_loop`, which alone calls the driver |

mod budget;
mod census;
mod channel;
mod context;
mod device;
mod dispatch;
#[cfg(test)]
mod echo;
mod event_loop;
pub mod handover;
mod http;
mod inbox;
mod lifecycle;
mod node;
mod rate_limit;
mod router;
mod state;
mod store_queue;
mod table;
mod timers;
mod transport;

pub use event_loop::{Shard, StoreWorker, run, run_store_until};
pub use inbox::{Reload, ShardMessage, SocketStatus, inbox};
pub use node::{Capacity, Node};
pub use rate_limit::AddressLimits;
pub use router::{LinkSink, Router, Routes};
