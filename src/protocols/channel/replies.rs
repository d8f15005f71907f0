//! Writes the channel's own frames: acks and nacks of a device's messages, and messages from outside services.

use crate::protocols::Frames;

/// Tells a device that its message was not taken.
pub fn write_nack(service: &str, id: &str, out: &mut Frames) {
    out.unprefixed().parts(&["OUT:", service, ":", id, ":NACK"]);
}

/// Tells a device that a relay has acknowledged its `SEND`.
pub fn write_ack(service: &str, id: &str, out: &mut Frames) {
    out.parts(&["OUT:", service, ":", id, ":ACK"]);
}

/// Delivers a message from an outside service.
pub fn write_incoming(service: &str, body: &str, out: &mut Frames) {
    out.parts(&["INC:", service, ":", body]);
}
