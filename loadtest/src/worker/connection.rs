//! A non-blocking connection, plain or TLS. A plain one that is idle owns no memory.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use socket2::{Domain, SockRef, Socket, Type};

use super::tls::{self, Client};
use crate::control::Endpoint;

const READ_BYTES: usize = 32 << 10;

/// Far more than any frame or response that a run asks for.
const UNREAD_BYTES_MAX: usize = 4 << 20;

/// Opens connections to the server.
pub struct Dialer {
    registry: Registry,
    nodes: Vec<SocketAddr>,
    /// The nodes that have yet to be dialed in this round.
    unused: RefCell<Vec<SocketAddr>>,
    tls: Option<Client>,
}

impl Dialer {
    pub fn new(registry: Registry, endpoint: &Endpoint) -> Result<Self> {
        Ok(Self {
            registry,
            nodes: [&[endpoint.address], &endpoint.others[..]].concat(),
            unused: RefCell::default(),
            tls: endpoint.tls.as_ref().map(tls::configure).transpose()?,
        })
    }

    /// Picks each node once a round, dead or alive, in random order. In a fixed order, a device and its sender could
    /// always land on the same node.
    fn next_node(&self) -> SocketAddr {
        let mut unused = self.unused.borrow_mut();
        if unused.is_empty() {
            unused.extend(&self.nodes);
        }
        let pick = fastrand::usize(..unused.len());
        unused.swap_remove(pick)
    }

    pub fn dial(&self, source: Option<SocketAddr>, token: Token) -> io::Result<Connection> {
        let server = self.next_node();
        let socket = Socket::new(Domain::for_address(server), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        // Closing with a reset leaves nothing in TIME_WAIT, so the port can be used again at once.
        socket.set_linger(Some(Duration::ZERO))?;
        if let Some(source) = source {
            socket.set_reuse_address(true)?;
            socket.bind(&source.into()).or_else(|error| match error.kind() {
                ErrorKind::AddrInUse => socket.bind(&SocketAddr::new(source.ip(), 0).into()),
                _ => Err(error),
            })?;
        }
        match socket.connect(&server.into()) {
            Err(error) if error.raw_os_error() != Some(rustix::io::Errno::INPROGRESS.raw_os_error()) => {
                return Err(error);
            }
            _ => {}
        }
        let mut connection = Connection { socket: TcpStream::from_std(socket.into()), buffers: None };
        self.registry.register(&mut connection.socket, token, Interest::READABLE | Interest::WRITABLE)?;
        if let Some(client) = &self.tls {
            let buffers = connection.buffers.get_or_insert_default();
            buffers.tls = Some(tls::Session::new(client, &mut buffers.unsent)?.into());
        }
        Ok(connection)
    }
}

/// The buffer that all of a worker's connections share, and read into one at a time.
pub struct ReadBuffer {
    scratch: Box<[u8]>,
    pub bytes: Vec<u8>,
}

impl ReadBuffer {
    pub fn new() -> Self {
        Self { scratch: vec![0; READ_BYTES].into(), bytes: Vec::new() }
    }
}

pub struct Connection {
    socket: TcpStream,
    buffers: Option<Box<Buffers>>,
}

/// What a connection holds between events. It is allocated only for TLS, or while there are bytes to keep.
#[derive(Default)]
struct Buffers {
    tls: Option<Box<tls::Session>>,
    unread: Vec<u8>,
    unsent: Vec<u8>,
}

impl Connection {
    /// Sends what the socket takes now, and the rest as it drains.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.buffers.as_deref_mut() {
            Some(Buffers { tls: Some(session), unsent, .. }) => session.seal(bytes, unsent)?,
            Some(buffers) => buffers.unsent.extend_from_slice(bytes),
            None => {
                let written = write_some(&self.socket, bytes)?;
                if written < bytes.len() {
                    self.buffers.get_or_insert_default().unsent = bytes[written..].into();
                }
                return Ok(());
            }
        }
        self.flush()
    }

    /// Closes with a FIN, as a client that gives up does. Dropping a connection resets it.
    pub fn hang_up(self) {
        _ = SockRef::from(&self.socket).set_linger(None);
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some(Buffers { tls, unread, unsent }) = self.buffers.as_deref_mut() else { return Ok(()) };
        let written = write_some(&self.socket, unsent)?;
        unsent.drain(..written);
        if unsent.is_empty() {
            *unsent = Vec::new();
            if tls.is_none() && unread.is_empty() {
                self.buffers = None;
            }
        }
        Ok(())
    }

    /// Fills `buffer` with all that is unread. After an error it still holds what came before, which may say why.
    pub fn receive(&mut self, event: &Event, buffer: &mut ReadBuffer) -> io::Result<()> {
        buffer.bytes.clear();
        if let Some(buffers) = &mut self.buffers {
            buffer.bytes.extend(std::mem::take(&mut buffers.unread));
        }
        let is_ending = event.is_read_closed() || event.is_error();
        let mut has_more = event.is_readable() || is_ending;
        while has_more {
            let count = match self.socket.read(&mut buffer.scratch) {
                Ok(0) => return Err(io::Error::other("the server closed the connection")),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                outcome => outcome?,
            };
            match self.buffers.as_deref_mut() {
                Some(Buffers { tls: Some(session), unsent, .. }) => {
                    session.open(&buffer.scratch[..count], &mut buffer.bytes, unsent)?
                }
                _ => buffer.bytes.extend_from_slice(&buffer.scratch[..count]),
            }
            // A short read has emptied the socket, which saves the call that would say so.
            has_more = count == READ_BYTES || is_ending;
        }
        self.flush()
    }

    /// Keeps the start of a frame or response for the next [`Self::receive`].
    pub fn keep(&mut self, unread: &[u8]) -> io::Result<()> {
        if unread.len() > UNREAD_BYTES_MAX {
            return Err(io::Error::other("the server's reply has no end"));
        }
        if !unread.is_empty() {
            self.buffers.get_or_insert_default().unread = unread.into();
        }
        Ok(())
    }
}

fn write_some(mut socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    if bytes.is_empty() {
        return Ok(0);
    }
    socket
        .write(bytes)
        .or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
}
