//! Monitors: streams of events, in the protocol of Digi Remote Manager. `docs/monitors.md` describes them.
//!
//! ```text
//! store ── batch ── document ──┬── frame, window ═══ consumer
//!                              └── HTTP ═══ endpoint
//! ```
//!
//! `service` is the web service at `/ws/Monitor`, where a user creates and changes each monitor's `definition`.

mod batch;
mod condition;
mod definition;
mod document;
pub mod frame;
mod listing;
pub mod service;
mod topic;
mod window;
mod xml;

pub use batch::{Batcher, Block};
pub use definition::{Definition, Format, Transport};
pub use document::date;
pub use listing::{Properties, State, Status};
pub use window::Window;
pub use xml::Fields;
