//! The messages in which a server sends a backup.

use std::io::{self, Read, Write};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// On the stream, each part follows its length. Only the first two variants must stay the same between formats.
#[derive(Deserialize, Serialize)]
pub enum Part {
    /// `records` is an estimate, which includes some that have been removed.
    Start {
        format: u32,
        records: u64,
    },
    /// A message for the operator, with the cause and what to do about it.
    Failed(String),
    Journal {
        thread: usize,
        frames: Bytes,
    },
    /// Records are sent in key order, one keyspace after another.
    Records {
        keyspace: usize,
        records: Vec<(Bytes, Bytes)>,
    },
    End,
}

impl Part {
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let bytes = postcard::to_allocvec(self).map_err(io::Error::other)?;
        out.write_all(&(bytes.len() as u64).to_le_bytes())?;
        out.write_all(&bytes)
    }

    pub fn read(input: &mut dyn Read) -> io::Result<Self> {
        let mut length = [0; 8];
        let mut bytes = Vec::new();
        input.read_exact(&mut length)?;
        input.take(u64::from_le_bytes(length)).read_to_end(&mut bytes)?;
        postcard::from_bytes(&bytes).map_err(|_| io::ErrorKind::UnexpectedEof.into())
    }
}

/// Tells the command at the other end why it gets no backup, or no more of it.
pub fn refuse(out: &mut dyn Write, cause: &str) {
    _ = Part::Failed(cause.into()).write(out);
}
