//! A connection's bytes on their way in and out, whatever protocol they are in.

use crate::model::CloseReason;
use crate::wire::tls;

#[derive(Default)]
pub struct TransportWork {
    /// Plaintext that has been received, and not yet acted on.
    pub input: Vec<u8>,
    /// Plaintext to send.
    pub output: Vec<u8>,
    /// Bytes as they are on the wire: TLS records, part of a PROXY header, or the responses ahead of a long poll.
    pub records: tls::Records,
    /// The size of the send in flight, or 0.
    pub sending_bytes: usize,
    /// Whether a shutdown is in flight.
    pub is_shutting_down: bool,
    /// Whether closing goes ahead without waiting for the peer to close.
    pub skips_linger: bool,
    /// The reason that the device was given for its close, if it was given one.
    pub close_reason: Option<CloseReason>,
}

impl TransportWork {
    pub fn is_empty(&self) -> bool {
        self.input.is_empty()
            && self.records.incoming.is_empty()
            && self.unsent_bytes() == 0
            && !self.is_shutting_down
    }

    pub fn held_bytes(&self) -> usize {
        let buffers = [&self.input, &self.output, &self.records.incoming, &self.records.outgoing];
        buffers.map(Vec::capacity).iter().sum::<usize>() + self.sending_bytes
    }

    pub fn unsent_bytes(&self) -> usize {
        self.output.len() + self.records.outgoing.len() + self.sending_bytes
    }

    pub fn is_sending(&self) -> bool {
        self.sending_bytes > 0
    }

    /// Drops the output that the driver has not been given, and any input that has not been decrypted.
    pub fn abort(&mut self) {
        self.output = Vec::new();
        self.records = tls::Records::default();
    }
}
