//! The wire formats: bytes in, frames out, and back. Nothing here uses a socket or knows a protocol above it.

pub mod base64;
pub mod http;
pub mod json;
pub mod tls;
pub mod websocket;
pub mod xmpp;
