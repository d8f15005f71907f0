//! Copies a store that is in use. The server sends, and the command that asked writes the new directory.
//!
//! A backup is what a power cut would have left at one moment: a snapshot of the tables, and each journal from its
//! checkpoint to the last frame that was synced. Recovery makes a whole store of that, as after any crash.

mod receive;
mod send;

use std::io::{self, Read, Write};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::receive::{Progress, receive};
pub use self::send::Source;

/// On the stream, each is behind its length. Only the first two variants need stay the same between formats.
#[derive(Deserialize, Serialize)]
enum Part {
    /// The count of records is an estimate, which includes some that have been removed.
    Start {
        format: u32,
        records: u64,
    },
    /// With the cause and the cure.
    Failed(String),
    Journal {
        thread: usize,
        frames: Bytes,
    },
    /// In the order of their keys, and one keyspace after another.
    Records {
        keyspace: usize,
        records: Vec<(Bytes, Bytes)>,
    },
    End,
}

impl Part {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let bytes = postcard::to_allocvec(self).map_err(io::Error::other)?;
        out.write_all(&(bytes.len() as u64).to_le_bytes())?;
        out.write_all(&bytes)
    }

    fn read(input: &mut dyn Read) -> io::Result<Self> {
        let (mut length, mut bytes) = ([0; 8], Vec::new());
        input.read_exact(&mut length)?;
        input.take(u64::from_le_bytes(length)).read_to_end(&mut bytes)?;
        postcard::from_bytes(&bytes).map_err(|_| io::ErrorKind::UnexpectedEof.into())
    }
}

/// Tells the command at the other end why it gets no backup, or no more of it.
pub fn refuse(out: &mut dyn Write, cause: &str) {
    _ = Part::Failed(cause.into()).write(out);
}
