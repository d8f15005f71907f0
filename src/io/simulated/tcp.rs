//! One TCP connection in memory.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::io::Received;
use crate::io::driver::RECEIVE_BYTES;

#[derive(Default)]
struct Pipe {
    bytes: VecDeque<u8>,
    has_ended: bool,
}

#[derive(Default)]
struct Tcp {
    to_server: Pipe,
    to_client: Pipe,
    /// How much of the server's output may be unread.
    window: usize,
    is_reset: bool,
    /// Nothing passes, and neither side is told.
    is_cut: bool,
    /// The server has shut down its receiving side.
    is_read_shut_down: bool,
}

pub fn connect() -> (ClientEnd, ServerEnd) {
    let tcp = Arc::new(Mutex::new(Tcp { window: 1 << fastrand::u32(9..17), ..Tcp::default() }));
    (ClientEnd(tcp.clone()), ServerEnd(tcp))
}

/// How many of `size` bytes one read or write moves: usually all, and otherwise a few or any part.
fn some_of(size: usize) -> usize {
    match fastrand::u8(..8) {
        0 => fastrand::usize(1..=4).min(size),
        1 => fastrand::usize(1..=size.max(1)).min(size),
        _ => size,
    }
}

/// The client's socket, which never blocks.
pub struct ClientEnd(Arc<Mutex<Tcp>>);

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
            Tcp { is_cut: true, .. } => Err(ErrorKind::WouldBlock.into()),
            Tcp { is_reset: true, .. } => Err(ErrorKind::ConnectionReset.into()),
            Tcp { to_client, .. } if to_client.bytes.is_empty() && !to_client.has_ended => {
                Err(ErrorKind::WouldBlock.into())
            }
            Tcp { to_client, .. } => to_client.bytes.read(buffer),
        }
    }
}

impl Write for ClientEnd {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut tcp = self.0.lock();
        if tcp.is_cut { Ok(bytes.len()) } else { tcp.to_server.bytes.write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for ClientEnd {
    fn drop(&mut self) {
        let mut tcp = self.0.lock();
        if !tcp.is_cut {
            tcp.to_server.has_ended = true;
            tcp.is_reset |= !tcp.to_client.bytes.is_empty();
        }
    }
}

pub struct ServerEnd(Arc<Mutex<Tcp>>);

impl ServerEnd {
    pub fn is_readable(&self) -> bool {
        let tcp = self.0.lock();
        !tcp.to_server.bytes.is_empty() || tcp.to_server.has_ended || tcp.is_reset || tcp.is_read_shut_down
    }

    pub fn receive(&self) -> (Received, Vec<u8>) {
        let mut tcp = self.0.lock();
        let size = some_of(tcp.to_server.bytes.len().min(RECEIVE_BYTES));
        let received = if tcp.is_reset {
            Received::Failed
        } else if size > 0 {
            Received::Data { more: size == RECEIVE_BYTES }
        } else if tcp.to_server.has_ended || tcp.is_read_shut_down {
            Received::End
        } else {
            Received::Nothing
        };
        (received, tcp.to_server.bytes.drain(..size).collect())
    }

    /// Returns how many bytes were taken, or `None` if the connection has failed.
    pub fn send(&self, bytes: &[u8]) -> Option<usize> {
        let mut tcp = self.0.lock();
        if tcp.is_reset || tcp.to_client.has_ended {
            return None;
        }
        let size = some_of(bytes.len().min(tcp.window - tcp.to_client.bytes.len()));
        tcp.to_client.bytes.extend(&bytes[..size]);
        Some(size)
    }

    pub fn shut_down(&self, how: Shutdown) {
        let mut tcp = self.0.lock();
        tcp.to_client.has_ended = true;
        tcp.is_read_shut_down |= how == Shutdown::Both;
    }

    pub fn reset(&self) {
        self.0.lock().is_reset = true;
    }

    pub fn cut(&self) {
        self.0.lock().is_cut = true;
    }
}

impl Drop for ServerEnd {
    /// Closing with input unread is a reset, which destroys what the client has yet to read.
    fn drop(&mut self) {
        let mut tcp = self.0.lock();
        tcp.to_client.has_ended = true;
        tcp.is_reset |= !tcp.to_server.bytes.is_empty();
    }
}
