//! Bytes in, frames out, and back. Nothing here knows a socket, a clock or a protocol above it.

pub mod base64;
pub mod http;
pub mod json;
pub mod tls;
pub mod websocket;
pub mod xmpp;
