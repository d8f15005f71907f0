//! One TCP connection in memory.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::io::{RECEIVE_BYTES, Received};

#[derive(Default)]
struct Pipe {
    bytes: VecDeque<u8>,
    has_ended: bool,
}

#[derive(Default)]
struct Line {
    up: Pipe,
    down: Pipe,
    /// How much of the server's output may be unread.
    window: usize,
    is_reset: bool,
    /// Nothing passes, and neither side is told.
    is_cut: bool,
    /// The server has shut its reading down.
    is_deaf: bool,
}

pub fn connect() -> (ClientEnd, ServerEnd) {
    let line = Arc::new(Mutex::new(Line { window: 1 << fastrand::u32(9..17), ..Line::default() }));
    (ClientEnd(line.clone()), ServerEnd(line))
}

/// Usually all, and otherwise a few bytes or any part.
fn some_of(size: usize) -> usize {
    match fastrand::u8(..8) {
        0 => fastrand::usize(1..=4).min(size),
        1 => fastrand::usize(1..=size.max(1)).min(size),
        _ => size,
    }
}

/// It never waits.
pub struct ClientEnd(Arc<Mutex<Line>>);

impl ClientEnd {
    pub fn cut(&self) {
        self.0.lock().is_cut = true;
    }

    pub fn reset(&self) {
        self.0.lock().is_reset = true;
    }
}

impl Read for ClientEnd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut *self.0.lock() {
            Line { is_cut: true, .. } => Err(ErrorKind::WouldBlock.into()),
            Line { is_reset: true, .. } => Err(ErrorKind::ConnectionReset.into()),
            Line { down, .. } if down.bytes.is_empty() && !down.has_ended => {
                Err(ErrorKind::WouldBlock.into())
            }
            Line { down, .. } => down.bytes.read(buffer),
        }
    }
}

impl Write for ClientEnd {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut line = self.0.lock();
        if line.is_cut { Ok(bytes.len()) } else { line.up.bytes.write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for ClientEnd {
    fn drop(&mut self) {
        let mut line = self.0.lock();
        if !line.is_cut {
            line.up.has_ended = true;
            line.is_reset |= !line.down.bytes.is_empty();
        }
    }
}

pub struct ServerEnd(Arc<Mutex<Line>>);

impl ServerEnd {
    pub fn is_readable(&self) -> bool {
        let line = self.0.lock();
        !line.up.bytes.is_empty() || line.up.has_ended || line.is_reset || line.is_deaf
    }

    pub fn receive(&self) -> (Received, Vec<u8>) {
        let mut line = self.0.lock();
        let size = some_of(line.up.bytes.len().min(RECEIVE_BYTES));
        let received = match size {
            _ if line.is_reset => Received::Failed,
            1.. => Received::Data { more: size == RECEIVE_BYTES },
            0 if line.up.has_ended || line.is_deaf => Received::End,
            0 => Received::Nothing,
        };
        (received, line.up.bytes.drain(..size).collect())
    }

    /// How many bytes it took, unless it has failed.
    pub fn send(&self, bytes: &[u8]) -> Option<usize> {
        let mut line = self.0.lock();
        if line.is_reset || line.down.has_ended {
            return None;
        }
        let size = some_of(bytes.len().min(line.window - line.down.bytes.len()));
        line.down.bytes.extend(&bytes[..size]);
        Some(size)
    }

    pub fn shut_down(&self, how: Shutdown) {
        let mut line = self.0.lock();
        line.down.has_ended = true;
        line.is_deaf |= how == Shutdown::Both;
    }

    pub fn reset(&self) {
        self.0.lock().is_reset = true;
    }

    pub fn cut(&self) {
        self.0.lock().is_cut = true;
    }
}

impl Drop for ServerEnd {
    /// With input unread it is a reset, which destroys what the client has yet to read.
    fn drop(&mut self) {
        let mut line = self.0.lock();
        line.down.has_ended = true;
        line.is_reset |= !line.up.bytes.is_empty();
    }
}
