//! The mark by which a message is recognised when it arrives.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// A message carries its own due time, so timing one needs no table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub device: u32,
    /// Counts the messages for that device.
    pub sequence: u32,
    pub due: Duration,
}

impl Stamp {
    /// The device of a broadcast.
    pub const EVERYONE: u32 = u32::MAX;

    /// A multiple of three, so that the base64 of a body that starts with a stamp starts with its text.
    const BYTES: usize = 18;
    const TEXT_BYTES: usize = Self::BYTES / 3 * 4;

    pub fn bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&self.device.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.sequence.to_le_bytes());
        bytes[8..16].copy_from_slice(&(self.due.as_micros() as u64).to_le_bytes());
        bytes
    }

    pub fn text(self) -> String {
        URL_SAFE_NO_PAD.encode(self.bytes())
    }

    /// Reads the stamp that `text` starts with.
    pub fn read(text: &str) -> Option<Self> {
        let mut bytes = [0; Self::BYTES];
        URL_SAFE_NO_PAD.decode_slice(text.get(..Self::TEXT_BYTES)?, &mut bytes).ok()?;
        let (device, rest) = bytes.split_first_chunk()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        Some(Self {
            device: u32::from_le_bytes(*device),
            sequence: u32::from_le_bytes(*sequence),
            due: Duration::from_micros(u64::from_le_bytes(*rest.first_chunk()?)),
        })
    }
}
