//! The server's side of RFC 6455, without extensions.

mod decode;
mod encode;
mod handshake;

pub use decode::{Decoder, Message};
pub use encode::{write_close, write_ping, write_pong, write_text};
pub use handshake::{accept, is_upgrade};

const FINAL: u8 = 0x80;

mod opcode {
    pub const CONTINUATION: u8 = 0;
    pub const TEXT: u8 = 1;
    pub const BINARY: u8 = 2;
    pub const CLOSE: u8 = 8;
    pub const PING: u8 = 9;
    pub const PONG: u8 = 10;
}
