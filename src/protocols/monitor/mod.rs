//! Monitors: streams of events, in the protocol of Digi Remote Manager. `docs/monitors.md` describes them.
//!
//! ```text
//! store ── batch ── document ──┬── frame, window ═══ consumer
//!                              └── HTTP ═══ endpoint
//! ```
//!
//! `service` is `/ws/Monitor`, where a user keeps each monitor's `definition`.

mod batch;
mod condition;
mod definition;
mod document;
pub mod frame;
mod listing;
mod markup;
pub mod service;
mod topic;
mod window;

pub use batch::{Batcher, Block};
pub use definition::{Definition, Format, Transport};
pub use document::date;
pub use listing::{Row, State, Status};
pub use markup::Fields;
pub use window::Window;
