//! Writes frames to one device, in the framing that its connection has.

use crate::wire::{json, websocket};

pub struct Frames<'a> {
    out: &'a mut Vec<u8>,
    prefix: &'static str,
    /// Each frame is an item of a JSON array, and not a WebSocket message.
    is_array: bool,
}

impl<'a> Frames<'a> {
    /// Frames that belong to no service of a channel.
    pub fn plain(out: &'a mut Vec<u8>) -> Self {
        Self { out, prefix: "", is_array: false }
    }

    /// Frames of a service in a channel, each after its `prefix`.
    pub(super) fn prefixed(out: &'a mut Vec<u8>, prefix: &'static str) -> Self {
        Self { out, prefix, is_array: false }
    }

    /// The frames of a long poll's answer.
    pub(super) fn array(out: &'a mut Vec<u8>) -> Self {
        Self { out, prefix: "", is_array: true }
    }

    /// A writer to the same connection, for frames of the channel itself.
    pub fn unprefixed(&mut self) -> Frames<'_> {
        Frames::plain(self.out)
    }

    /// Writes one frame, whose text `fill` appends.
    pub fn text(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        if self.is_array {
            self.out.push(if self.out.is_empty() { b'[' } else { b',' });
            return fill(self.out);
        }
        websocket::write_text(self.out, |out| {
            out.extend_from_slice(self.prefix.as_bytes());
            fill(out);
        });
    }

    /// Writes one frame that is the concatenation of `parts`.
    pub fn parts(&mut self, parts: &[&str]) {
        self.text(|out| {
            for part in parts {
                out.extend_from_slice(part.as_bytes());
            }
        });
    }

    pub fn json(&mut self, members: impl FnOnce(&mut json::Object)) {
        self.text(|out| json::write_object(out, members));
    }
}
