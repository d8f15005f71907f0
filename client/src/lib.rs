//! The device's side of rouse: it stays connected or sleeps, shows each message until the application has taken it, and
//! keeps upstream messages until the server has them.
//!
//! [`Client`] is all that most applications need. It blocks, and starts no thread:
//!
//! ```no_run
#![doc = include_str!("../examples/agent.rs")]
//! ```
//!
//! [`core::Core`] is the same logic with no socket, file or clock, for an event loop of your own. `include/rouse.h`
//! is the C interface.

mod config;
pub mod core;
mod error;
mod event;
#[expect(unsafe_code, reason = "C hands over raw pointers")]
mod ffi;
mod runner;

pub use config::{Config, Network};
pub use error::Error;
pub use event::{Event, Message};
pub use runner::Client;

/// The name of the built-in service for [`Config::gcm`], and for upstream messages to its sender.
pub const GCM: &str = "GCM";
/// The name of the built-in service for [`Config::notify`].
pub const NOTIFY: &str = "NOTIFY";
/// The name of the built-in service for [`Config::web_push`].
pub const WEBPUSH: &str = "WEBPUSH";
